"""Forecasters, and the adapters that carry a cluster's forecast to its members."""
