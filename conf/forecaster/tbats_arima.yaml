# For temporal=: TBATS at the two finest spans and ARIMA above, on a log scale. Add clusterer=none for the paper's setup.
_target_: htsdl.forecasting.by_span.BySpan
finest: 2  # how many spans get the fine forecaster
log: true  # forecast logarithms, and correct the bias of going back
fine:
  _target_: htsdl.forecasting.per_series.tbats.Tbats
  trend: null  # null chooses between none, damped and undamped, which takes three fits
  arma: true  # ARMA errors where AIC prefers them
  window: 2700  # the latest dates, on which the parameters are estimated
  jobs: null  # processes; null for one a core
coarse:
  _target_: htsdl.forecasting.per_series.arima.Arima
