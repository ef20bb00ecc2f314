# A seasonal ARIMA for each series, with orders found by Hyndman and Khandakar's search.
_target_: htsdl.forecasting.per_series.arima.Arima
order: null  # [p, d, q], in place of the search
seasonal_order: null  # [P, D, Q]
window: 2000  # the latest dates to estimate on; null for all
jobs: null  # processes; null for one a core
