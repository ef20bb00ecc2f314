_target_: htsdl.forecasting.mix.Mix
barycenters: false
