# @package trainer.callbacks.progress_bar
_target_: pytorch_lightning.callbacks.TQDMProgressBar
refresh_rate: 10
