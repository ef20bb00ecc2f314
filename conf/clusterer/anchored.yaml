# As multilevel, with each node's own series in its cost beside its children's clusters.
defaults: [multilevel, _self_]
_target_: htsdl.clustering.anchored.Anchored
max_iter: 1 # more does not improve the forecasts
own_share: 0.5 # 0 is the cost of multilevel, and 1 that of levelwise
young: 2.0 # seasons of history up to which a series leans toward the clusters of its siblings
