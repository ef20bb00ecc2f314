# One process for each visible GPU.
defaults: [auto, _self_]
accelerator: gpu
devices: null
