"""The precision that a device can train in."""

import logging
from functools import cache

import torch

log = logging.getLogger(__name__)


def usable_precision(asked: str, device: torch.device) -> str:
    """`asked`, or float32 where the device has no bfloat16 arithmetic. Emulating it would be several times slower."""
    return asked if asked == "32-true" or _trains_in_bfloat16(device) else "32-true"


@cache
def _trains_in_bfloat16(device: torch.device) -> bool:
    able = torch.cuda.is_bf16_supported() if device.type == "cuda" else _cpu_runs_an_lstm()
    if not able:
        kind = "GPU" if device.type == "cuda" else "CPU"
        log.warning("This %s cannot train in bfloat16, so trainer.precision=32-true is used instead.", kind)
    return able


def _cpu_runs_an_lstm() -> bool:
    """Tried and not looked up: under autocast PyTorch hands an LSTM to oneDNN even where that has no kernel for it.

    Some processors have the forward kernel alone.
    """
    try:
        with torch.random.fork_rng([]), torch.enable_grad():
            with torch.autocast("cpu", torch.bfloat16):
                states = torch.nn.LSTM(2, 2)(torch.zeros(2, 2, 2))[0]
            states.sum().backward()
    except RuntimeError:
        return False
    return True
