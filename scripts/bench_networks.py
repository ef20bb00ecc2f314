"""The networks against the default, GluonTS's DeepAR and the published scaled CRPS.

    python scripts/bench_networks.py best --data FOLDER [--sets wiki2 labour]
    python scripts/bench_networks.py peer --data FOLDER
    python scripts/bench_networks.py crps --data FOLDER [--sets wiki2 labour] [--models deepar] [--cache scores.json]

FOLDER, and the windows and scores of `best`, are as in bench_forecasts.py.
Scaled CRPS is twice the mean pinball loss over 99
quantiles, summed over all nodes and divided by the summed actual values, on the last window. Times are CPU time.
"""

import argparse
import json
import logging
import tempfile
import time
import warnings
from pathlib import Path

import bench_forecasts
import numpy as np
import pandas as pd
import torch

import htsdl
from htsdl.adapting.cluster_means import cluster_means
from htsdl.data.gluonts import to_gluonts
from htsdl.forecasting.neural.deepar import DeepAR
from htsdl.metrics.distribution import crps
from htsdl.runtime.settings import Runtime, Trainer

QUANTILES = [k / 100 for k in range(1, 100)]
SETS = ("tourism_small", "tourism_large", "labour", "wiki2")
MODELS = {
    "default": {},
    "best": {"preset": "best"},
    "deepar": {"forecaster": "deepar"},
    "lstnet": {"forecaster": "lstnet"},
    "end_to_end": {"forecaster": "deepar", "end_to_end": "crps"},
    "deepar_unclustered": {"forecaster": "deepar", "clusterer": "none"},
    "lstnet_unclustered": {"forecaster": "lstnet", "clusterer": "none"},
}


def load(folder, name):
    """The history, the last window's actual values, and the catalog's entry."""
    entry = json.loads((folder / "catalog.json").read_text())[name]
    panel = htsdl.read(folder / f"{name}.parquet", entry["structure"], "ds", "y", end=entry.get("end"))
    return panel.until(panel.length - entry["horizon"]), panel.values[:, -entry["horizon"] :], entry


def score(actual, quantiles):
    """`quantiles` is `[node, step, quantile]`."""
    return float(crps(actual, quantiles.movedim(-1, 0), QUANTILES).nansum() / actual.abs().nansum())


def against_published(options):
    cache = json.loads(options.cache.read_text()) if options.cache and options.cache.exists() else {}
    rows, published = {}, {}
    for name in options.sets or SETS:
        history, actual, entry = load(options.data, name)
        published[name] = entry["best_published_scrps"]
        for model in dict.fromkeys(["default", *options.models]):
            key = f"{name} {model} steps={options.steps} seed={options.seed}"
            if key not in cache:
                forecast, seconds = fitted(history, entry["horizon"], model, options)
                error = float(bench_forecasts.scores(history, actual, forecast.mean)[0])
                cache[key] = {"crps": score(actual, forecast.quantiles(QUANTILES)), "rmsse": error, "seconds": seconds}
                print(key, cache[key], flush=True)
                if options.cache:
                    options.cache.write_text(json.dumps(cache, indent=1))
            rows[name, model] = cache[key]
    table = pd.DataFrame(rows).T.unstack()
    show("Scaled CRPS over the published", table["crps"].div(pd.Series(published), axis=0))
    for measure in ("crps", "rmsse"):
        show(f"{measure.upper()} over the default's", table[measure].div(table[measure]["default"], axis=0))


def against_default(options):
    catalog, rows = json.loads((options.data / "catalog.json").read_text()), {}
    for name in options.sets or [name for name, entry in catalog.items() if "peer" in entry]:
        panel, horizon = bench_forecasts.load(options.data, name, catalog[name]), catalog[name]["horizon"]
        errors = np.zeros((2, 2))
        for history, actual in bench_forecasts.windows(panel, horizon):
            for total, model in zip(errors, ("default", "best")):
                forecast, seconds = fitted(history, horizon, model, options)
                total += bench_forecasts.scores(history, actual, forecast.mean)
        rows[name] = dict(zip(("RMSSE", "WAPE"), errors[1] / errors[0]), seconds=seconds)
    show("preset=best over the default", pd.DataFrame(rows).T)


def fitted(history, horizon, model, options):
    """The forecast, and the seconds that it took."""
    start, trainer = time.process_time(), Trainer("cpu", max_steps=options.steps)
    pipeline = htsdl.Pipeline(horizon, trainer=trainer, seed=options.seed, **MODELS[model])
    return pipeline.fit(history).predict(), time.process_time() - start


def show(title, table):
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print(title, table.round(3).to_string(), "", sep="\n")


def against_gluonts(options):
    """The same LSTM, context, batch size and number of steps, on every node of wiki2, without reconciliation."""
    from gluonts.torch.model.deepar import DeepAREstimator

    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    history, actual, entry = load(options.data, "wiki2")
    horizon, rows = entry["horizon"], []
    series = cluster_means(history, (None,) * len(history.hierarchy.levels), horizon).series
    dataset = [{key: each[key] for key in ("start", "target")} for each in to_gluonts(history)]
    DeepAR().learn(series, horizon, Runtime(trainer=Trainer("cpu", max_steps=1)))
    for seed in range(options.seed, options.seed + options.seeds):
        ours, start = DeepAR(patience=options.steps), time.process_time()
        ours.learn(series, horizon, Runtime(seed, Trainer("cpu", max_steps=options.steps)))
        seconds, base = time.process_time() - start, ours.predict(series, horizon)
        quantiles = base.mean[..., None] + base.deviation[..., None] * torch.special.ndtri(torch.tensor(QUANTILES))
        rows.append(("htsdl", seed, ours.steps_, score(actual, quantiles.clamp(min=0)), 1e3 * seconds / ours.steps_))

        torch.manual_seed(seed)
        np.random.seed(seed)
        with tempfile.TemporaryDirectory() as folder:
            quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
            settings = {"max_epochs": -1, "max_steps": ours.steps_, "accelerator": "cpu", "default_root_dir": folder}
            sizes = {"context_length": ours.layout_.context, "batch_size": ours.batch_size}
            peer = DeepAREstimator("D", horizon, **sizes, num_parallel_samples=500, trainer_kwargs=settings | quiet)
            start = time.process_time()
            predictor = peer.train(dataset, cache_data=True)
            seconds = time.process_time() - start
        samples = np.stack([forecast.samples for forecast in predictor.predict(dataset)])
        quantiles = torch.from_numpy(np.quantile(samples, QUANTILES, axis=1)).movedim(0, -1)
        rows.append(("gluonts", seed, ours.steps_, score(actual, quantiles.clamp(min=0)), 1e3 * seconds / ours.steps_))
    table = pd.DataFrame(rows, columns=["model", "seed", "steps", "scaled_crps", "ms_a_step"])
    means = table.groupby("model")[["scaled_crps", "ms_a_step"]].mean()
    print(table.round(4).to_string(index=False), "\nhtsdl / gluonts", sep="\n")
    print((means.loc["htsdl"] / means.loc["gluonts"]).round(3).to_string())


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["best", "peer", "crps"])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=1, help="runs of the peer comparison")
    parser.add_argument("--sets", nargs="+", help="names in the catalog")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS)[:5])
    parser.add_argument("--cache", type=Path, help="a JSON file of finished runs, which are not run again")
    options = parser.parse_args(words)
    {"best": against_default, "peer": against_gluonts, "crps": against_published}[options.what](options)


if __name__ == "__main__":
    main()
