# The total's forecast, shared out among the bottom series.
_target_: htsdl.reconciliation.top_down.TopDown
proportions: forecast_proportions  # or, from the history, average_proportions or proportion_averages
window: null  # the latest dates of the history to use; null for all
path: null  # on a crossed structure, the levels to descend through
nonnegative: false
