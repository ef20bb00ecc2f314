"""Handing the GPUs of one machine to the parallel jobs of a sweep."""

import hashlib
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from htsdl.runtime.disk import locked


def visible_gpus() -> list[str]:
    """The devices that this process may use, as `CUDA_VISIBLE_DEVICES` names them."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name for name in map(str.strip, listed.split(",")) if name not in ("", "-1")]
    import torch

    return [str(index) for index in range(torch.cuda.device_count())]


@contextmanager
def claim(gpus: Sequence[str], count: int, folder: Path) -> Iterator[list[str]]:
    """Wait until `count` of `gpus` are free among the jobs that share `folder`, and hold them.

    A claim is a lock, so it ends with its process. Jobs take turns to choose, so none starves or deadlocks.
    """
    slots = {gpu: folder / hashlib.sha256(gpu.encode()).hexdigest()[:16] for gpu in gpus}
    for slot in slots.values():
        slot.mkdir(parents=True, exist_ok=True)
    wanted = min(count, len(slots))
    held: list[str] = []
    with ExitStack() as claims:
        with locked(folder):
            while len(held) < wanted:
                for gpu in [gpu for gpu in slots if gpu not in held]:
                    with ExitStack() as attempt:
                        if len(held) < wanted and attempt.enter_context(locked(slots[gpu], wait=False)):
                            claims.push(attempt.pop_all())
                            held.append(gpu)
                if len(held) < wanted:
                    time.sleep(0.1)
        yield held
