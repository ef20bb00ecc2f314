"""The four stages joined, with their forecasts, scenarios and backtests."""
