_target_: htsdl.pipeline.end_to_end.EndToEnd
loss: crps
steps: 200 # after the network's own; trainer.max_steps caps both
batch_size: 2 # origins, over all devices together, and at least one for each
learning_rate: 5e-3
hidden_size: 32 # of the adapter
base_weight: 0.5
clustering_weight: 0.1
