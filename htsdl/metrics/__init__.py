"""Errors of point forecasts, scores of distributions and agreement of clusterings.

Each takes tensors, arrays or data frames, whose labels are matched. A history that is flat up to rounding counts as
flat.
"""
