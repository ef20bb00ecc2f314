"""The cycles of every node."""
