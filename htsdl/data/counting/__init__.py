"""Counting each series once: totals, sums and keys that are spelled twice."""
