_target_: htsdl.runtime.settings.Trainer
accelerator: auto
devices: 1
precision: 32-true
max_steps: 1000
workers: 0
