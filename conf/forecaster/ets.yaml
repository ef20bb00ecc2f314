_target_: htsdl.forecasting.ets.ETS
trend: auto  # or none, damped, undamped
season: auto  # or none, additive, multiplicative
