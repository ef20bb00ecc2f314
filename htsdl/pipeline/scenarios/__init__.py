"""Forecasts that are moved to meet a planner's overrides."""
