"""Forecasts that also add up in time.

- Blocks end at the forecast origin, so they match calendar weeks or years only if the data ends with one; `data.end`
    cuts it there. An incomplete first block is dropped.
- A horizon may cover several cycles. One that ends inside a cycle is forecast to the cycle's end and then cut, with a
    warning. Blocks that reach past the horizon get no row.
- The history must hold two whole cycles.
- Each span has its own season: 24 for hours made of half-hours, 7 for their days, 4 for quarters.
- A block sums an estimate in place of a hole, and is unobserved where more than half of it is missing. A covariate is
    combined over a block by its own rule.
- `forecast.mean`, `quantiles()` and `sample()`, the clusters, and overrides all refer to span 1. Overrides carry over
    to the longer spans. `end_to_end` cannot be combined with `temporal`.

Along time, weights come from the errors of forecasts made at the starts of up to 56 past cycles. With fewer than six,
the forecaster's own variances take their place. Quantiles are calibrated for each span on those past forecasts,
reconciled by weights that have not seen them. Samples add up both ways. These reconcilers act otherwise than across
nodes:

- `mint_sample` needs more past cycles than a cycle has blocks. Otherwise it warns and uses the forecast variances.
- `mint_block` has a block for each span. By default they are shrunk too, since 56 cycles cannot fill them.
- `top_down` and `middle_out` keep the longest span, or `level=span_6`, and share it out through spans that nest.

In `level`, `path` and `types`, names such as `span_6` apply along time and all others across nodes. `fixed` takes only
such names, and only for independent series.
"""
