"""The quantiles and sample paths of format 1."""
