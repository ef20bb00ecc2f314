# Weights that start from wls_var's and are trained on validation forecasts.
_target_: htsdl.reconciliation.learned.Learned
nonnegative: false  # the exact optimum with no negative bottom series
fixed: []  # nodes that keep their base forecasts: ids, level names or indices
window: 2000  # the latest residuals to use; null for all
steps: 30
level_penalty: 0.003  # how firmly each level's weight stays at wls_var's
node_penalty: 0.1  # how firmly each node's weight follows its level's
