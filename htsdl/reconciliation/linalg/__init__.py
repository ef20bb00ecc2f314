"""Covariances, projections and the solvers beneath them."""
