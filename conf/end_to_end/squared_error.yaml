defaults: [crps, _self_]
loss: squared_error
