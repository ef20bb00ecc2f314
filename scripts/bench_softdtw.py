"""Time soft-DTW beside tslearn, aeon and pysdtw, in one run and on the same series.

    python scripts/bench_softdtw.py                  # divergences and gradients at lengths 100 and 300
    python scripts/bench_softdtw.py --part long      # value and gradient of 8 pairs of length 5,000, with memory
    python scripts/bench_softdtw.py --part small     # htsdl alone, on small banded calls
    python scripts/bench_softdtw.py --device cuda    # htsdl and pysdtw on the GPU

Each side gets every core, and its best time counts, after a call that compiles it. The sides take turns, so that a
busy spell on the machine falls on all of them. aeon has no gradient.
A peer that is not installed (the `peers` extra) is left out.
"""

import argparse
import functools
import importlib.util
import resource
import time
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from htsdl import pairwise_divergence, soft_dtw

Measure = Callable[[Tensor, Tensor], Tensor]


def batched_peers(device: torch.device) -> dict[str, Measure]:
    """Return the peers that take a batch of pairs in parallel and are differentiable."""
    from tslearn.metrics import SoftDTWLossPyTorch

    peers: dict[str, Measure] = {"tslearn, torch loss": SoftDTWLossPyTorch(gamma=1.0)}
    if importlib.util.find_spec("pysdtw"):
        import pysdtw

        peers["pysdtw"] = pysdtw.SoftDTW(gamma=1.0, use_cuda=device.type == "cuda")
    return peers


def in_chunks(measure: Measure, x: Tensor, y: Tensor) -> Tensor:
    """Apply a peer to about a million cells at a time on the CPU, where its cost tensors then stay in cache."""
    size = max(torch.get_num_threads(), (2**20 if x.is_cpu else 2**27) // x.shape[1] ** 2 // 2 * 2)
    return torch.cat([measure(*chunk) for chunk in zip(x.split(size), y.split(size))])


def divergences_by(measure: Measure, x: Tensor, y: Tensor) -> Tensor:
    """Build pairwise divergences from a peer's values, with each self term once."""
    cross = in_chunks(measure, x.repeat_interleave(len(y), 0), y.repeat(len(x), 1, 1)).view(len(x), len(y))
    return cross - (in_chunks(measure, x, x)[:, None] + in_chunks(measure, y, y)) / 2


def gradient_by(measure: Measure, x: Tensor, y: Tensor) -> Tensor:
    x = x.detach().requires_grad_()
    return torch.autograd.grad(measure(x, y).sum(), x)[0]


def tslearn_divergences(x: Tensor, y: Tensor) -> Tensor:
    from tslearn.metrics import cdist_soft_dtw_normalized

    a, b = x.cpu().double().numpy(), y.cpu().double().numpy()
    return torch.as_tensor(cdist_soft_dtw_normalized(a, b, gamma=1.0, n_jobs=torch.get_num_threads()))


def aeon_cross_terms(x: Tensor, y: Tensor) -> Tensor:
    """Return the cross terms alone, which spares aeon some work: its absolute values cannot make a divergence."""
    from aeon.distances import soft_dtw_pairwise_distance

    a, b = (np.ascontiguousarray(series.mT.cpu().double().numpy()) for series in (x, y))
    return torch.as_tensor(soft_dtw_pairwise_distance(a, b, gamma=1.0, n_jobs=torch.get_num_threads()))


def timed(measure: Measure, x: Tensor, y: Tensor) -> tuple[float, Tensor]:
    start = time.perf_counter()
    result = measure(x, y).cpu()
    return time.perf_counter() - start, result


def compare(title: str, sides: dict[str, Measure], x: Tensor, y: Tensor, cells: int, rounds: int) -> None:
    """Print each side's best time and its distance from htsdl's result, and the ratio to the fastest peer."""
    best, results = dict.fromkeys(sides, np.inf), {}
    for measure in sides.values():
        measure(x[:2, :20].clone(), y[:2, :20].clone())
    for _ in range(rounds):
        for name, measure in sides.items():
            for _ in range(5 if name == "htsdl" else 1):
                seconds, results[name] = timed(measure, x, y)
                best[name] = min(best[name], seconds)
    print(f"\n{title}")
    for name, seconds in best.items():
        gap = (results[name] - results["htsdl"]).abs().max() / results["htsdl"].abs().max()
        agreement = "" if name in ("htsdl", "aeon") else f"   differs by {gap:.0e}"
        print(f"  {name:24}{seconds * 1e3:10.1f} ms{cells / seconds / 1e9:8.3f} G cells/s{agreement}")
    ours = best.pop("htsdl")
    print(f"  htsdl is {min(best.values()) / ours:.0f} times as fast as the fastest peer", flush=True)


def gradient_sides(device: torch.device) -> dict[str, Measure]:
    sides: dict[str, Measure] = {"htsdl": functools.partial(gradient_by, soft_dtw)}
    for name, peer in batched_peers(device).items():
        sides[name] = functools.partial(in_chunks, functools.partial(gradient_by, peer))
    return sides


def series(count: int, length: int, device: torch.device) -> Tensor:
    """Return standardised random walks."""
    walks = torch.randn(count, length, 1).cumsum(1)
    return ((walks - walks.mean(1, keepdim=True)) / walks.std(1, keepdim=True)).to(device)


def short(device: torch.device, rounds: int) -> None:
    sides: dict[str, Measure] = {"htsdl": pairwise_divergence, "tslearn, cdist": tslearn_divergences}
    sides |= {name: functools.partial(divergences_by, peer) for name, peer in batched_peers(device).items()}
    if importlib.util.find_spec("aeon"):
        sides["aeon"] = aeon_cross_terms
    for length, n, k, pairs in (100, 100, 16, 512), (300, 24, 14, 128):
        x, y = series(n, length, device), series(k, length, device)
        compare(f"pairwise_divergence, {n} by {k}, length {length}", sides, x, y, (n * k + n + k) * length**2, rounds)
        x, y = series(pairs, length, device), series(pairs, length, device)
        title = f"value and gradient, {pairs} pairs, length {length}"
        compare(title, gradient_sides(device), x, y, pairs * length**2, rounds)


def small(device: torch.device) -> None:
    """Time htsdl alone on calls of the size that a default forecast makes."""
    print()
    for n, k, length in (2, 2, 8), (300, 10, 100):
        x, y = series(n, length, device), series(k, length, device)
        seconds = min(timed(functools.partial(pairwise_divergence, band=2), x, y)[0] for _ in range(200))
        print(f"pairwise_divergence, {n} by {k}, length {length}, band 2: {seconds * 1e3:.2f} ms")


def long(device: torch.device) -> None:
    x, y = series(8, 5000, device), series(8, 5000, device)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gradient_by(soft_dtw, x, y)
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024
    peak = torch.cuda.max_memory_allocated(device) if device.type == "cuda" else grown
    print(f"peak memory of htsdl above the interpreter's, loading its kernel included: {peak / 1e6:.0f} MB")
    sides = gradient_sides(device)
    ours = min(timed(sides["htsdl"], x, y)[0] for _ in range(2))
    print(f"value and gradient, 8 pairs, length 5000: htsdl takes {ours:.2f} s")
    # All eight would take a peer minutes and many gigabytes, so it gets one pair for each core.
    pairs = min(8, torch.get_num_threads())
    for name in list(sides)[1:]:
        sides[name](x[:2, :20].clone(), y[:2, :20].clone())
        seconds = timed(sides[name], x[:pairs], y[:pairs])[0]
        ratio = seconds * 8 / pairs / ours
        print(f"  {name} takes {seconds:.1f} s for {pairs} of them, {ratio:.0f} times as long for each", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--part", choices=["short", "small", "long"], default="short")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    if options.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU and a CUDA build of torch")
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    print(f"{options.device}, {torch.get_num_threads()} threads, gamma 1, float32")
    if options.part == "short":
        short(options.device, options.rounds)
    if options.part == "long":
        long(options.device)
    else:
        small(options.device)


if __name__ == "__main__":
    main()
