# Every node is forecast directly.
_target_: htsdl.clustering.unclustered.Unclustered
