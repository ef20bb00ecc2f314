"""Bounds and targets on nodes, and on their sums over time."""
