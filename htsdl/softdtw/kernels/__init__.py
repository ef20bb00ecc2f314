"""Soft-DTW on each kind of device, beside its reference."""
