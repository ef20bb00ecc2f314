# The base forecasts as they are. They need not add up.
_target_: htsdl.reconciliation.bottom_up.Unreconciled
nonnegative: false
