_target_: htsdl.training.runtime.Trainer
accelerator: cpu
devices: 1
precision: 32-true
max_steps: 1000
