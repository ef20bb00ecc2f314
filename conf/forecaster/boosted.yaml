_target_: htsdl.boosting.forecaster.Boosted
pooled: null  # as for blend
steps: 300  # for each device; trainer.max_steps holds too
batch_size: 256  # over all devices together
hidden_size: 32
learning_rate: 3e-3
weight_decay: 1.0
patience: 4
held_out: 0.4  # the latest share of the dates, which judges the networks
