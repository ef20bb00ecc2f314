# @package trainer.callbacks.learning_rate_monitor
_target_: pytorch_lightning.callbacks.LearningRateMonitor
logging_interval: step
