"""Quantiles and sample paths around a coherent forecast.

The forecaster also forecasts from up to twelve earlier origins. Those forecasts are reconciled, and their errors
give:

- Width: The forecaster's deviation, grown with the forecast's size, times a factor for the level and step, and one for
    the node. A node with few errors takes its level's. No sum is wider than its parts together.
- Allowance for few windows: 50% / (k + 1) for k windows that do not overlap. Nodes share their shocks, so a level of n
    nodes counts √n times. With four windows the total gains 10%.
- Shape: That of the errors of all nodes that are about as noisy: skewed for sparse demand, long-tailed for spiky
    series. Steady series get a symmetric one, since the next shared shock may go either way.
- Small counts: A binomial, Poisson or negative binomial, for whole numbers that are forecast below 10 on average.
- Correlation over time: For each level, a mixture of noise, fading errors and a random walk, fitted to the products of
    its errors.

Each distribution has the forecast as its mean. If the data was never negative, it is floored at zero and scaled back to
that mean, so slow movers gain nothing from the floor, and a forecast of zero has no interval.

Where a forecaster makes no earlier forecasts, widths are its own deviations passed through the reconciler, and the
shape is normal. `reconciler.intervals=filter` uses the Kalman filter's covariance instead of all this.

The settings are the fields of `model.intervals_`, and are saved with the model.

Each bottom series takes one value from each of `count` equally likely slices of its distribution. So its paths average
to the mean and have the table's quantiles, and small counts stay whole. What is random is which path gets which value:

1. Every node gets draws that are correlated across nodes as the residuals are: normal mixtures of their dates, or with
    `kind="bootstrap"` blocks of consecutive dates. They are then given their level's correlation over time.
2. The bottom series are reordered, six times over, until each parent's sums follow its own distribution.

Parents are sums, so paths add up exactly.

At least 64 paths are made, whatever the number asked for.
"""
