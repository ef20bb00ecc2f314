"""Quantiles and sample paths around a coherent forecast."""
