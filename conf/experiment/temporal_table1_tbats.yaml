# @package _global_
# The same with the paper's base forecasts: TBATS at the two finest spans and ETS above, on a log scale.
defaults:
  - temporal_table1
study:
  series: 8
  forecaster: tbats_ets
