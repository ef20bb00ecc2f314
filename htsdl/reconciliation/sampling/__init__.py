"""Base errors, drawn jointly and pushed through a reconciler."""
