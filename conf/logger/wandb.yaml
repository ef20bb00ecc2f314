_target_: htsdl.runtime.settings.Logger
kind: wandb
project: htsdl
entity: null
# By default a sweep is one group, and each run is named for its folder.
group: null
name: null
offline: false
