# @package _global_
# The same with the paper's base forecasts: TBATS at the two finest spans and ETS above, on a log scale.
defaults:
  - temporal_table1
study:
  series: 8
  forecaster:
    _target_: htsdl.forecasting.by_span.BySpan
    # One form on four weeks, which fits in seconds. ARMA errors and the search over trends take many times as long.
    fine: {_target_: htsdl.forecasting.per_series.tbats.Tbats, trend: false, arma: false, window: 1344}
    coarse: {_target_: htsdl.forecasting.ets.ETS}
