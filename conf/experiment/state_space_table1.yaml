# @package _global_
# Table 1 of Villegas and Pedregal: six approaches on simulated ARIMA hierarchies.
study:
  _target_: htsdl.experiments.state_space_simulation.StateSpaceSimulation
  repetitions: 1000
  identification: grid  # statsforecast is its stepwise AutoARIMA, and takes an hour or two
  most: 2  # the grid's largest AR and MA order
