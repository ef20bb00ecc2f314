_target_: htsdl.training.runtime.Logger
kind: wandb
project: htsdl
entity: null
# By default a sweep is one group, and each job is named for its overrides.
group: null
name: null
offline: false
