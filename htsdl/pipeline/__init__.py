"""The four stages joined; saving, loading and backtests."""
