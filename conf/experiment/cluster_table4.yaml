# @package _global_
# The right half of Table 4 of Han et al.: forecasts of many simulated hierarchies, under each clusterer.
trainer:
  max_steps: 100000 # the passes decide
study:
  _target_: htsdl.experiments.cluster_forecasts.ManyHierarchies
  seeds: 10
  members: 30
  lengths: [80, 300]
  passes: 5
  methods: [dtcr, levelwise, concat, hts_cluster]
  forecasters: [deepar, lstnet, dlm]
  adapter: finetune # mix is the paper's Eq. 7 alone
  origins: null # every test date
