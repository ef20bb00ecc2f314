_target_: htsdl.runtime.settings.Trainer
accelerator: auto
devices: 1
precision: 32-true
max_steps: 1000
max_time: null  # for all the training of one fit: seconds, or 90s, 5m, 2h
workers: 0
callbacks: {}  # callbacks=NAME adds one
