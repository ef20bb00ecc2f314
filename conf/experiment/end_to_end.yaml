# @package _global_
# Memberships, network, adapter and reconciliation, trained together on the CRPS of the coherent forecasts.
defaults:
  - override /forecaster: deepar
  - override /end_to_end: crps
