"""Reconciling forecasts that were made elsewhere and come as tables."""
