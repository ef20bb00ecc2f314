# @package _global_
# Skill by span of bottom-up, MinT and the sparse method, on half-hourly meters, with the default forecaster.
data:
  structure: []
  per: meter
study:
  _target_: htsdl.experiments.temporal_study.TemporalStudy
  period: 48
  cycles: 21  # test days; the paper has 92
  refresh: 10  # days between estimates of the covariance, as in the paper
  series: null  # how many meters; null for all
  forecaster: blend
  clusterer: none
