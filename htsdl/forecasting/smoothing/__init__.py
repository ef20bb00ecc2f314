"""Exponential smoothing over a grid of candidates."""
