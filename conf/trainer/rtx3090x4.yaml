defaults: [auto, _self_]
accelerator: gpu
devices: 4
precision: bf16-mixed
