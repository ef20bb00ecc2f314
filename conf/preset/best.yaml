# @package _global_
# The default's forecast, corrected by networks as far as they have earned on held-out dates.
defaults:
  - override /forecaster: boosted
preset: best
