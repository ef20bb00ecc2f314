# MinT with the covariance shrunk toward a block-diagonal target: one block for each span, or each level.
_target_: htsdl.reconciliation.block_shrinkage.BlockMinT
nonnegative: false  # the exact optimum with no negative bottom series
fixed: []  # nodes that keep their base forecasts: ids, level names or indices
window: 2000  # the latest residuals to use; null for all
centre: true  # subtract each node's mean residual
intensity: null  # how far correlations between blocks are shrunk, from 0 to 1; null estimates it
within: null  # the same inside the blocks; 0 is the paper's target
