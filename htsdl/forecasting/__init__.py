"""Forecasters of nodes and of cluster means."""
