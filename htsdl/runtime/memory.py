"""Making fresh memory cheap, and handing back what a stage has finished with."""

import ctypes
import gc
import os
import sys
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_paused = False


def reduce_page_faults() -> None:
    """Ask PyTorch for huge pages, and glibc to keep what one chunk frees for the next. Call before importing torch.

    Otherwise each temporary is mapped afresh in 4 KB pages, which can take as long as the arithmetic. A user's own
    settings of either stand.
    """
    if sys.platform != "linux":
        return
    if os.path.exists("/sys/kernel/mm/transparent_hugepage"):
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if not any(
        name.startswith(("MALLOC_MMAP", "MALLOC_TRIM", "MALLOC_ARENA", "GLIBC_TUNABLES")) for name in os.environ
    ):
        with suppress(AttributeError, OSError):
            mallopt = ctypes.CDLL(None).mallopt
            # An older glibc refuses the larger threshold.
            mallopt(_MMAP_THRESHOLD, 192 * 2**20) or mallopt(_MMAP_THRESHOLD, 32 * 2**20)
            mallopt(_TRIM_THRESHOLD, 768 * 2**20)
            mallopt(_ARENA_MAX, 1)


def pause_collecting() -> None:
    """Until `resume_collecting`. Python's searches for garbage take a quarter of the imports' time."""
    global _paused
    _paused = gc.isenabled()
    gc.disable()


def resume_collecting() -> None:
    """What has been imported stays, so no later search looks at it, nor the last one at exit."""
    global _paused
    if _paused:
        gc.freeze()
        gc.enable()
    _paused = False


def release_freed() -> None:
    """Arrow and glibc keep small blocks once they are freed, and the next stage's large arrays cannot use those."""
    import pyarrow

    pyarrow.default_memory_pool().release_unused()
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            ctypes.CDLL(None).malloc_trim(0)
