"""Simulated hierarchies."""
