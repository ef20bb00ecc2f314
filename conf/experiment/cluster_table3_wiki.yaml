# @package _global_
# The left half of Table 3 of Han et al.: both networks on Wikipedia page views, with and without clusters.
data:
  structure: language/access/agent/article
study:
  _target_: htsdl.experiments.cluster_forecasts.OneHierarchy
  paper: wiki
  levels: [total, language, language/access, language/access/agent, language/access/agent/article]
  depth: 2
  forecasters: [lstnet, deepar]
  adapter: finetune # mix is the paper's Eq. 7 alone
  reconciler: mint_shrink
  origins: null # every test date
