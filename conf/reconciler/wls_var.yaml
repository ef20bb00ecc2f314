# Weights from each node's mean squared residual.
_target_: htsdl.reconciliation.minimum_trace.VarianceWLS
nonnegative: false  # the exact optimum with no negative bottom series
fixed: []  # nodes that keep their base forecasts: ids, level names or indices
window: 2000  # the latest residuals to use; null for all
