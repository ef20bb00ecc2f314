# @package _global_
# The rolling evaluation of Villegas and Pedregal. Their data is private: give M5's sales by store and department.
data:
  structure: state_id/store_id*cat_id/dept_id
study:
  _target_: htsdl.experiments.state_space_rolling.StateSpaceRolling
  forecaster: arima
  origins: 8
  stride: 8  # not a whole week, so that a step is not always the same weekday
  horizon: 7
  window: 546  # the paper's eighteen months
  refit: 1  # identify the models afresh at every origin
