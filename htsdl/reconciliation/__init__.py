"""Making forecasts add up.

A `covariance` that you pass replaces the estimate. With `per`, each hierarchy has its own covariance and intensity.
Hard cases go as follows.

- Centring: MinT subtracts each node's mean residual, as hierarchicalforecast does. `centre=False` follows R's hts.
- Long residuals: A configured stage uses the latest `window` (2,000 unless stated); `reconcile` with a method's name
    uses all that you pass.
- Holes in residuals: Each variance uses its own series' count. A node with none gets a typical variance.
- A node with under eight residuals among longer series, or residuals a millionth of the largest: It counts as
    uncorrelated with the others.
- A forecast that misses its children's sum by many deviations: Textbook MinT spreads the miss to every correlated node.
    `mint_robust` closes all beyond four deviations by variances alone.
- Residuals that are all zero: That node keeps its forecast as far as the others allow.
- A singular sample covariance: `mint_sample` gives the limit of ever less shrinkage.
- Children or past totals that sum to zero: Top-down gives equal shares, or skips those dates.
- Shares that have drifted: Set `window`; historical proportions otherwise use the whole history.
- A crossed structure: Forecast proportions need `path`, the levels to descend through. The error suggests one.

`nonnegative` finds a projection's nearest coherent forecast with no negative bottom series. Steps that are feasible
already are skipped. The solver stops after 200 iterations or five minutes, and warns if it is then short of the
optimum. Other methods floor the base forecasts.
"""
