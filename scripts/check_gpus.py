"""Check htsdl on this machine's GPUs: the soft-DTW kernels, whole jobs, DDP, mixed precision and scaling.

    python scripts/check_gpus.py
    python scripts/check_gpus.py --cpu --steps 20    # the same checks on two CPU processes
    python scripts/check_gpus.py --pretend           # no GPU: count what the default job would ask of one

It needs no data, and exits with status 1 if a check fails.
"""

import argparse
import json
import sys
import tempfile
import time
import traceback
from dataclasses import replace
from functools import partial

import torch

import htsdl
from htsdl.cli.main import main as command_line
from htsdl.clustering.multilevel import Multilevel
from htsdl.data.simulated.arma import simulate_arma
from htsdl.forecasting.neural.deepar import DeepAR
from htsdl.forecasting.protocol import SeriesBatch
from htsdl.pipeline.end_to_end import EndToEnd
from htsdl.runtime.ranks import on_every_rank
from htsdl.runtime.settings import Runtime, Trainer
from htsdl.softdtw import backends

MOST_LAUNCHES, MOST_SYNCS = 10_000, 500


def within(name, found, expected, tolerance):
    error = float((found.cpu().double() - expected.cpu()).abs().max() / expected.abs().max())
    print(f"  {name}: relative error {error:.1e}, allowed {tolerance:.0e}")
    return error <= tolerance


def kernels(accelerator, devices, steps):
    """Values and gradients on each device, against float64 on the CPU. Clustering's narrow band takes tiles of 8."""
    x, y = torch.randn(2, 128, 84, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def run(device, dtype, band):
        first = x.to(device, dtype).requires_grad_()
        with torch.autocast(first.device.type, torch.bfloat16, enabled=dtype == torch.float32):
            values = htsdl.soft_dtw_divergence(first, y.to(device, dtype), band=band)
        return values.detach(), torch.autograd.grad(values.sum(), first)[0]

    passed = []
    for device in [torch.device("cuda", k) for k in range(devices)] if accelerator == "gpu" else ["cpu"]:
        if accelerator == "gpu":
            passed.append(backends.checked_triton(device).__module__.endswith("cuda"))
            print(f"  {device}: {torch.cuda.get_device_name(device)}, Triton kernels in use: {passed[-1]}")
        for tile, band in ((32, None), (32, 16), (8, 1)):
            for name, *pair in zip(("value", "gradient"), run(device, torch.float32, band), run("cpu", x.dtype, band)):
                passed.append(within(f"{device} tile={tile} band={band} {name}", *pair, 1e-3))
    return all(passed)


def timed(panel, trainer, **options):
    start = time.perf_counter()
    forecast = htsdl.Pipeline(14, trainer=trainer, **options).fit(panel).predict()
    return forecast, time.perf_counter() - start


def jobs(accelerator, devices, steps):
    """The default gives the CPU's forecast of the example. It and preset=best are timed beside the CPU."""
    panel, trainers, passed = htsdl.example(), (Trainer("cpu"), Trainer(accelerator)), True
    for name, options in (("default", {}), ("preset=best", {"preset": "best"})):
        # The first fits load the libraries and compile the kernels.
        for trainer in trainers:
            timed(panel, replace(trainer, max_steps=2), **options)
        (expected, there), (found, here) = (
            timed(panel, replace(each, max_steps=steps), **options) for each in trainers
        )
        print(f"  {name}: {here:.1f} s on one {accelerator.upper()}, {there:.1f} s on the CPU")
        passed &= within(f"{name} forecasts", found.mean, expected.mean, 1e-1 if options else 1e-3)
    return passed


def pretend():
    """Run the default job on a pretend GPU, print its counts, and return whether they are within bounds."""
    from pretend_gpu import pretend_cuda

    with tempfile.TemporaryDirectory() as folder, pretend_cuda() as log:
        status = command_line(["forecast", "trainer=auto", f"out={folder}/results"])
    log.report()
    counts = log.totals()
    print(json.dumps(counts))
    return not status and not counts["faults"] and counts["launches"] <= MOST_LAUNCHES and counts["syncs"] <= MOST_SYNCS


def fitted(trainer):
    parts = {"clusterer": Multilevel(n_clusters=3), "forecaster": DeepAR(dropout=0.0)}
    panel = simulate_arma(members=4, lengths=(60, 80))
    return htsdl.Pipeline(4, **parts, trainer=trainer, end_to_end=EndToEnd(batch_size=5)).fit(panel).predict()


def ddp(accelerator, devices, steps):
    """Clustering, a network and end-to-end training on all devices, against one."""
    if devices == 1:
        print("  skipped: there is one device")
        return True
    one, several = (fitted(Trainer(accelerator, count, max_steps=8)) for count in (1, devices))
    means = within("barycenters", several.clustering[-1].barycenters, one.clustering[-1].barycenters, 1e-3)
    return within("forecasts", several.mean, one.mean, 1e-2) and means


def mixed_precision(accelerator, devices, steps):
    """Forecasts trained in bf16 add up, and stay near those trained in float32."""
    full, mixed = (fitted(Trainer(accelerator, devices, each, 8)) for each in ("32-true", "bf16-mixed"))
    summed = mixed.hierarchy.aggregate(mixed.mean[mixed.hierarchy.n_upper :])
    return within("sums", summed, mixed.mean, 1e-9) & within("forecasts", mixed.mean, full.mean, 1e-1)


def windows_a_second(trainer):
    panel, on_gpu = simulate_arma(4).to(trainer.device()), trainer.accelerator == "gpu"
    series, batch = SeriesBatch.of(panel.values, panel.calendar), (2048 if on_gpu else 32) * trainer.devices
    forecaster = DeepAR(context=64, hidden_size=256 if on_gpu else 16, batch_size=batch, validation=0)
    # The first fit loads the libraries and tunes the kernels.
    for _ in range(2):
        start = time.perf_counter()
        forecaster.learn(series, 16, Runtime(trainer=trainer))
    return batch * forecaster.steps_ / (time.perf_counter() - start)


def scaling(accelerator, devices, steps):
    """Training speed with the same batch on each device."""
    rates = []
    for count in range(1, devices + 1):
        trainer = Trainer(accelerator, count, "bf16-mixed" if accelerator == "gpu" else "32-true", steps)
        rates.append(on_every_rank(partial(windows_a_second, trainer), trainer))
        print(f"  {count} device(s): {rates[-1]:,.0f} windows a second, {rates[-1] / rates[0]:.2f} times one")
    return accelerator == "cpu" or rates[-1] >= rates[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cpu", action="store_true", help="rehearse without a GPU")
    parser.add_argument("--pretend", action="store_true", help="count the default job's launches, as JSON")
    parser.add_argument("--steps", type=int, default=200, help="steps of each timed fit")
    options = parser.parse_args()
    if options.pretend:
        sys.exit(not pretend())
    if not options.cpu and not torch.cuda.is_available():
        sys.exit(
            "PyTorch sees no CUDA GPU. Check nvidia-smi and that torch is a CUDA build, or use --cpu or --pretend."
        )
    accelerator, devices = ("cpu", 2) if options.cpu else ("gpu", min(4, torch.cuda.device_count()))
    failed = []
    for check in (kernels, jobs, ddp, mixed_precision, scaling):
        print(f"{check.__name__}: {check.__doc__}", flush=True)
        try:
            passed = check(accelerator, devices, options.steps)
        except Exception:
            traceback.print_exc()
            passed = False
        failed += [] if passed else [check.__name__]
    print(f"Failed: {', '.join(failed)}" if failed else "All checks passed.")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
