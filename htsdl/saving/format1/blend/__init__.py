"""The default forecaster of format 1."""
