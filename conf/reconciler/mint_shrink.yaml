# MinT with the residuals' covariance shrunk toward its diagonal.
_target_: htsdl.reconciliation.minimum_trace.ShrunkMinT
nonnegative: false  # the exact optimum with no negative bottom series
fixed: []  # nodes that keep their base forecasts: ids, level names or indices
window: 2000  # the latest residuals to use; null for all
centre: true  # subtract each node's mean residual, as hierarchicalforecast does; false follows R's hts
intensity: null  # from 0 (mint_sample) to 1 (diagonal); null estimates it
