# MinT that keeps at most half of the residuals' correlations.
_target_: htsdl.reconciliation.robust.RobustMinT
nonnegative: false  # the exact optimum with no negative bottom series
fixed: []  # nodes that keep their base forecasts: ids, level names or indices
window: 200  # the latest residuals to use; null for all
