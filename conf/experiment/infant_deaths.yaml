# @package _global_
# The example of the hts paper. Give Australia's infant deaths from 1933 to 2003, with the columns state and sex.
data:
  structure: state*sex
study:
  _target_: htsdl.experiments.infant_deaths.InfantDeaths
  forecaster: statsforecast  # AutoETS, as hts's fmethod="ets"; also arima, or naive for "rw"
  horizon: 10
