_target_: htsdl.adapting.mix.Mix
barycenters: false
