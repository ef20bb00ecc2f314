_target_: htsdl.forecasting.neural.lstnet.LSTNet
context: null # steps that the network runs over; null goes by the season and the horizon
hidden_size: 40
dropout: 0.1
distribution: auto # auto, student_t or negative_binomial
batch_size: 64 # over all devices together
learning_rate: 3e-3
weight_decay: 0.01
passes: null # over the windows; trainer.max_steps holds too
validation: null # the last steps, held out
patience: 5
refit: true # finish on the whole history
max_members: 5000 # up to this many, adapter=finetune tunes a copy on the members
channels: 24
kernel_size: 4
skip_size: 6
