# Each node's variance is taken to be its number of bottom series.
_target_: htsdl.reconciliation.minimum_trace.StructuralWLS
nonnegative: false  # the exact optimum with no negative bottom series
fixed: []  # nodes that keep their base forecasts: ids, level names or indices
