# @package _global_
# The left half of Table 4 of Han et al.: the time that each clusterer takes on each of four levels.
study:
  _target_: htsdl.experiments.arma_clustering.ArmaClustering
  levels: 4
  seeds: 10
  members: 30
  lengths: [80, 300]
  methods: [dtcr, levelwise, concat, hts_cluster, anchored]
  dtcr_hidden: [16, 8, 8]
  dtcr_steps: 40
  scores: false
