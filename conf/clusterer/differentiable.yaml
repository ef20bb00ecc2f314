# Barycenters as parameters, trained on the multilevel objective in mini-batches.
defaults: [multilevel, _self_]
_target_: htsdl.clustering.differentiable.Differentiable
steps: 200 # or trainer.max_steps, if fewer
batch_size: 128
learning_rate: 0.2
warm_iter: 0 # iterations of k-means before training
max_children: 32
blur: 0.05 # the entropy's weight, as a share of the mean ground cost
measure_fuzziness: 1.01
