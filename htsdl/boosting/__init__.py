"""The default forecaster, and a network that learns what it misses."""
