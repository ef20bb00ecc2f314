_target_: htsdl.runtime.settings.Logger
kind: csv
