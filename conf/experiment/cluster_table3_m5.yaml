# @package _global_
# The right half of Table 3 of Han et al.: both networks on M5's levels 8 to 12, with and without clusters.
data:
  structure: state_id/store_id*cat_id/dept_id/item_id
study:
  _target_: htsdl.experiments.cluster_forecasts.OneHierarchy
  paper: m5
  levels:
    - state_id/store_id/cat_id
    - state_id/store_id/cat_id/dept_id
    - cat_id/dept_id/item_id
    - state_id/cat_id/dept_id/item_id
    - state_id/store_id/cat_id/dept_id/item_id
  depth: 3
  forecasters: [lstnet, deepar]
  adapter: finetune # mix is the paper's Eq. 7 alone
  # Items that lie dormant through the validation span and then sell again throw mint_shrink far off.
  reconciler: mint_robust
  origins: null # every test date
