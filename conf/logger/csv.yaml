_target_: htsdl.training.runtime.Logger
kind: csv
