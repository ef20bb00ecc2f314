"""Forecasts that also add up in time."""
