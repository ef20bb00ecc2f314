"""Telling the error that ended a job of several ranks from its echoes, the broken collectives of the others."""

import json
import re
import traceback

import torch
import torch.distributed as dist

from htsdl.errors import HtsdlError

KILLED = (
    "Another rank's process was killed, perhaps by the system for want of memory. Use fewer processes on each machine, "
    "or run it again."
)
_BROKEN = re.compile("Connection (closed|reset) by peer|Broken pipe")
"""What Gloo says of a rank that has gone. If that rank left no word, it had no time to."""


def first_failure(store: dist.Store, own: int, error: Exception) -> Exception:
    """Leave word of `error` in `store`, unless another rank's is there. Return the earlier of the two, to raise."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        error = HtsdlError(
            f"Rank {own} ran out of memory. Lower the batch_size, or use fewer series or a shorter history. "
            f"({str(error).partition('. ')[0] or type(error).__name__})"
        )
    elif isinstance(error, RuntimeError) and _BROKEN.search(str(error)):
        error = HtsdlError(KILLED)
    word = [own, isinstance(error, HtsdlError), type(error).__name__, str(error), traceback.format_exc()]
    try:
        rank, is_ours, kind, message, trace = json.loads(store.compare_set("failure", "", json.dumps(word)))
    except RuntimeError:  # The store has gone with the rank that held it.
        return error
    if rank == own or message == str(error):
        return error
    if is_ours:
        return HtsdlError(message)
    first = RuntimeError(f"Rank {rank} failed: {kind}: {message}")
    first.add_note(trace)
    return first
