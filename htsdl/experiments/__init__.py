"""The papers' experiments, each of which sets our figures beside the published ones.

`conf/experiment/NAME.yaml` is a `# @package _global_` config. It may override any key, and it sets `study` to the
`_target_` and options of a `Study`. `htsdl experiment=NAME` prints that study's tables and writes them into `out`.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    import pandas as pd

    from htsdl.data.panel import Panel
    from htsdl.runtime.settings import Runtime


class Study(Protocol):
    def run(self, read: Callable[[], "Panel"], runtime: "Runtime") -> dict[str, "pd.DataFrame"]:
        """Tables by name. `read` gives the panel that the `data` keys describe; a simulation never calls it."""
