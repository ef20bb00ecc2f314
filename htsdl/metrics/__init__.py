"""Errors of point forecasts, scores of distributions and agreement of clusterings."""
