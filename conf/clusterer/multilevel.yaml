# Soft-DTW k-means at the bottom; above it, Wasserstein k-means on measures over the children's clusters.
defaults: [levelwise, _self_]
_target_: htsdl.clustering.multilevel.Multilevel
max_atoms: 12
transport: auto # exact (as is auto) or sinkhorn
