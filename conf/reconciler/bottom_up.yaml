# Sums of the bottom forecasts.
_target_: htsdl.reconciliation.bottom_up.BottomUp
nonnegative: false
