"""Random numbers that repeat."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed PyTorch's random numbers, and put the caller's own stream back afterwards."""
    with torch.random.fork_rng([torch.cuda.current_device()] if torch.cuda.is_initialized() else []):
        reseed(seed)
        yield


def reseed(seed: int) -> None:
    """Seed the CPU and this process's GPU alone, which is far quicker than `torch.manual_seed`."""
    torch.default_generator.manual_seed(seed % 2**63)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed(seed % 2**63)
