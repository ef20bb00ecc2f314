_target_: htsdl.forecasting.naive.Naive
seasonal: true
