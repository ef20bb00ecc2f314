# Soft-DTW k-means on each node's children, joined end to end.
defaults: [levelwise, _self_]
_target_: htsdl.clustering.concat.Concat
max_children: 32
