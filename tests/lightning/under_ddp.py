"""A user's script for two processes: it trains each module under its own Trainer, and saves what came of it."""

import sys
from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint

import htsdl
from htsdl.lightning import ClusteringModule, EndToEndModule, ForecastingModule, PanelDataModule

CLUSTERS = {"n_clusters": 2, "min_nodes": 4, "window": 14}
NETWORK = {"name": "deepar", "hidden_size": 4, "context": 7, "dropout": 0, "validation": 5}
STAGES = {"forecaster": NETWORK, "clusterer": {"name": "levelwise", **CLUSTERS}}


def run(source, folder, **devices):
    panel, results = htsdl.read(source, "store/dept", "ds", "y"), {}
    data = PanelDataModule(panel, 3, batch_size=3, steps_per_epoch=2)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    for kind, options in [
        (ClusteringModule, {"clusterer": {"name": "differentiable", **CLUSTERS}}),
        (ForecastingModule, STAGES),
        (EndToEndModule, STAGES),
    ]:
        path = None
        for steps in (2, 3):
            kept = ModelCheckpoint(folder / kind.__name__, monitor="val_loss", save_top_k=-1, save_last=True)
            trainer = pl.Trainer(max_steps=steps, callbacks=[kept, EarlyStopping("val_loss")], **quiet, **devices)
            trainer.fit(kind.from_data(data, **options), data, ckpt_path=path)
            path = kept.last_model_path
        module = kind.load_from_checkpoint(path)
        results[kind.__name__] = trainer.validate(module, data, verbose=False), trainer.predict(module, data)
    if trainer.is_global_zero:
        results["pipeline"] = module.to_pipeline(panel).predict().mean
        torch.save(results, folder / "results.pt")


if __name__ == "__main__":
    run(sys.argv[1], Path(sys.argv[2]), strategy="ddp", devices=2)
