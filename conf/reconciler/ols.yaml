# Equal weights on all nodes.
_target_: htsdl.reconciliation.minimum_trace.OLS
nonnegative: false  # the exact optimum with no negative bottom series
fixed: []  # nodes that keep their base forecasts: ids, level names or indices
