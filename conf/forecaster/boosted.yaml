_target_: htsdl.boosting.forecaster.Boosted
pooled: null  # as for blend
steps: 600  # for each device; trainer.max_steps holds too
batch_size: 256  # over all devices together
hidden_size: 32
learning_rate: 5e-3
weight_decay: 1.0
penalty: 0.5  # on the careful correction
patience: 4
held_out: 0.4  # the latest share of the dates, which judges the networks
