# Soft-DTW k-means on each level's own series.
_target_: htsdl.clustering.levelwise.Levelwise
n_clusters: null # null starts generously, then merges and removes
max_clusters: 16
merge: 1.5 # merge clusters closer than this many times the two halves of pure noise
min_size: 3
min_nodes: 30 # smaller levels are forecast directly
depth: null # cluster only this many of the largest levels
window: auto # steps, auto (a few seasons) or all
scaling: robust # robust, standard, mean or none
band: auto # steps, auto (narrow against the season) or null
gamma: 1.0
fuzziness: 1.5
sample: 2048
max_iter: 5
barycenter_steps: 1
tol: 0.01
distributed: true
