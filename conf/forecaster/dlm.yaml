_target_: htsdl.forecasting.dlm.DynamicLinearModel
trend: true
damping: 0.98  # how much of the slope is left after one step
harmonics: 12  # waves for the season, at most
cycle_harmonics: 3  # waves for each other cycle, such as the year in daily data
window: 1100  # latest dates used
steps: 30  # evaluations of the likelihood, at most
