"""Models that are fitted to one series at a time."""
