# MinT with the residuals' sample covariance, which wants many more dates than nodes.
_target_: htsdl.reconciliation.minimum_trace.SampleMinT
nonnegative: false  # the exact optimum with no negative bottom series
fixed: []  # nodes that keep their base forecasts: ids, level names or indices
window: 2000  # the latest residuals to use; null for all
centre: true  # subtract each node's mean residual, as hierarchicalforecast does; false follows R's hts
