# Any of statsforecast's models on each series, such as AutoTheta, AutoTBATS or CrostonSBA.
_target_: htsdl.forecasting.per_series.statsforecast_models.StatsForecastModel
model: AutoETS
options: {}  # the model's own, as in +forecaster.options.damped=true
validate: null  # also forecast from earlier origins, for later stages; null skips that for slow models only
jobs: null  # processes; null for one a core
