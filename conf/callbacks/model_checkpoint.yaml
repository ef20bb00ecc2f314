# @package trainer.callbacks.model_checkpoint
_target_: pytorch_lightning.callbacks.ModelCheckpoint
monitor: val_loss
save_top_k: 3
dirpath: null  # WORKDIR/checkpoints, or the logger's folder
