# Sparse and smooth adjustments along time, by the sparse fused adaptive lasso. It needs temporal=.
_target_: htsdl.reconciliation.fused.sparse_fused.SparseFused
lasso: null  # the penalty on adjustments; null chooses it for each series
fusion: null  # the penalty on changes between consecutive adjustments
validation: 30  # the latest cycles on which penalties are chosen
nonnegative: false  # floor the adjusted forecasts at zero
# The covariance, as in mint_block.
window: 2000
centre: true
intensity: null
within: null
