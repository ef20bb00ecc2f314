# The Kalman filter: coherent paths that follow each series' own dynamics.
_target_: htsdl.reconciliation.kalman.Kalman
default: reconciled  # the type of aggregate nodes: reconciled, bottom_up or top_down
types: {}  # a level's name or a node's id, to a type or to a list with one for each step
smooth: false  # let later steps' constraints and overrides bend earlier steps
intervals: errors  # filter gives the filter's own, which are too narrow
nonnegative: false
fixed: []  # top_down nodes: ids, level names or indices
limit: 12000  # constraints, that is, aggregate nodes times steps
