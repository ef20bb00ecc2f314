"""Making forecasts add up."""
