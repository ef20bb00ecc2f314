"""A place for Numba's compiled code where it has none of its own."""

import os
import sys
from pathlib import Path


def ensure_kernel_cache() -> None:
    """Numba caches beside the source or else in the user's cache, and fails on import if both are read-only.

    That is usual in containers, so they get a private temporary folder, for this process and its children.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    places = (Path(__file__).parent, Path(home, "numba"))
    if sys.platform != "linux" or os.environ.get("NUMBA_CACHE_DIR") or any(map(_is_writable, places)):
        return
    import atexit
    import shutil
    import tempfile

    os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="htsdl-kernels-")
    atexit.register(shutil.rmtree, os.environ["NUMBA_CACHE_DIR"], ignore_errors=True)
    if "numba" in sys.modules:
        sys.modules["numba"].config.reload_config()


def _is_writable(folder: Path) -> bool:
    nearest = next(each for each in (folder, *folder.parents) if os.path.exists(each))
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK)
