"""Sparse and smooth adjustments."""
