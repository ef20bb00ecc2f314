# K-means on the codes of a recurrent autoencoder (Ma et al.).
defaults: [levelwise, _self_]
_target_: htsdl.clustering.dtcr.DTCR
hidden: [50, 30, 30]
kmeans_weight: 0.1
steps: 300 # or trainer.max_steps, if fewer
batch_size: 64
learning_rate: 0.005
