"""How large an input may be. Each limit is checked before the memory that it guards is taken."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from numbers import Real
from pathlib import Path

from htsdl.errors import HtsdlError
from htsdl.hierarchy.formula import MAX_LEVELS
from htsdl.options import check_choice

_GB = 1e9
# Below this size any degree of compression is harmless.
_SMALL_BYTES = 64e6
# Bytes that a default forecast holds at its peak for each node and date of history, and of horizon.
_HISTORY_BYTES, _HORIZON_BYTES = 56, 300


@dataclass(frozen=True)
class Limits:
    """The largest input that is taken. Each limit is checked before the memory that it guards.

    Args:
        rows: Rows of a table. A text file's are counted once its size has passed the check on memory.
        nodes: Nodes of all levels.
        levels: Levels of the structure.
        length: Dates of history.
        horizon: Steps to forecast.
        gap: How far a few stray dates may lie from all others: in usual steps, or in months if those are shorter. It
            catches a mistyped year.
        unpacked_gb: Gigabytes of a compressed file or workbook, unpacked.
        expansion: Its unpacked size over its packed size, from 64 MB up.
        memory_gb: Gigabytes that reading and a default forecast are estimated to need. None is the machine's or the
            container's memory.
    """

    rows: float = 2e9
    nodes: float = 2e7
    levels: float = MAX_LEVELS
    length: float = 1e6
    horizon: float = 1e5
    gap: float = 10
    unpacked_gb: float = 16
    expansion: float = 200
    memory_gb: float | None = None

    @classmethod
    def of(cls, overrides: Mapping[str, float] | None) -> Limits:
        names = [each.name for each in fields(cls)]
        if overrides is not None and not isinstance(overrides, Mapping):
            raise HtsdlError(f"data.limits must map names to numbers, such as {{rows: 1e9}}, but it is {overrides!r}.")
        for name, value in (overrides or {}).items():
            check_choice("limit called", name, names)
            if isinstance(value, bool) or not isinstance(value, Real) or not value > 0:
                raise HtsdlError(f"data.limits.{name} must be a positive number, not {value!r}.")
        return cls(**(overrides or {}))

    def check(self, name: str, size: float, subject: str, remedy: str = "") -> None:
        """Refuse a `size` past the limit `name`. `subject` has a `{}` where the size goes."""
        if size > getattr(self, name):
            raise HtsdlError(
                f"{subject.replace('{}', f'{size:,.0f}')}, past the limit of {getattr(self, name):,.0f}. "
                f"{remedy + ', or raise' if remedy else 'Raise'} data.limits.{name}."
            )

    def check_unpacked(self, unpacked: int, packed: int, name: str) -> None:
        if unpacked > self.unpacked_gb * _GB:
            raise HtsdlError(
                f"{name} unpacks to more than {self.unpacked_gb:g} GB. If that is meant, raise data.limits.unpacked_gb."
            )
        if unpacked > max(_SMALL_BYTES, self.expansion * packed):
            raise HtsdlError(
                f"{name} unpacks to more than {self.expansion:g} times its size, which no ordinary table does. "
                "If that is meant, raise data.limits.expansion."
            )
        self.check_memory(2 * unpacked, f"Unpacking {name}")

    def check_memory(self, needed: float, subject: str) -> None:
        available = _machine_memory() if self.memory_gb is None else self.memory_gb * _GB
        if needed > available:
            raise HtsdlError(
                f"{subject} needs about {needed / _GB:,.3g} GB of memory, and there are {available / _GB:,.3g} GB. "
                "Use fewer series or dates, or a coarser data.freq, or raise data.limits.memory_gb."
            )

    def check_run(self, n_nodes: int, length: int, horizon: int = 0) -> None:
        """Refuse a forecast of this size if it passes a limit or cannot fit in memory."""
        self.check("nodes", n_nodes, "The structure has {} nodes", "Use fewer keys or levels")
        self.check("horizon", horizon, "The horizon is {} steps", "Forecast fewer steps")
        needed = n_nodes * (length * _HISTORY_BYTES + horizon * _HORIZON_BYTES)
        self.check_memory(needed, f"Forecasting {n_nodes:,} nodes over {length + horizon:,} dates")


def _machine_memory() -> float:
    sizes = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for container_limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            sizes.append(int(Path(container_limit).read_text()))
    return min(sizes)
