"""Clustering each level of a hierarchy."""
