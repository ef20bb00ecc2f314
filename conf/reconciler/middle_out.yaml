# One level keeps its forecasts: top-down below it, and sums above it.
_target_: htsdl.reconciliation.top_down.MiddleOut
level: null  # a name or a position; null for the middle one
proportions: forecast_proportions  # or, from the history, average_proportions or proportion_averages
window: null  # the latest dates of the history to use; null for all
path: null  # on a crossed structure, the levels to descend through
nonnegative: false
