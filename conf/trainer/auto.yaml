_target_: htsdl.training.runtime.Trainer
accelerator: auto
devices: 1
precision: 32-true
max_steps: 1000
workers: 0
