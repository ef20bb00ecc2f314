# The bottom and the level above it in alternation, so that the top calibrates series near a boundary.
defaults: [multilevel, _self_]
_target_: htsdl.clustering.two_level.TwoLevel
margin: 0.5 # 0 is on the boundary between two means, and 1 reaches the nearer mean
