# @package _global_
# MinT's matrices and adjustments. Give M5's daily sales by store, with the columns state_id and store_id.
data:
  structure: state_id/store_id
study:
  _target_: htsdl.experiments.mint_stores.MintStores
  forecaster: statsforecast
  reconciler: mint_shrink
  horizon: 28
