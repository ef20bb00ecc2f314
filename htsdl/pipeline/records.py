"""What a pipeline tells its logger."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from itertools import chain
from typing import Any

from htsdl.clustering.protocol import Clustering
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.runtime.settings import Runtime
from htsdl.training.journal import open_journal


def describe(part: Any) -> Any:
    """The options of a pipeline or a stage, as plain nested values."""
    if is_dataclass(part):
        options = {each.name: describe(getattr(part, each.name)) for each in fields(part) if each.init}
        return {"class": type(part).__name__, **options}
    if isinstance(part, Mapping):
        return {str(key): describe(item) for key, item in part.items()}
    if isinstance(part, Sequence) and not isinstance(part, str):
        return [describe(item) for item in part]
    return part if part is None or isinstance(part, bool | int | float | str) else type(part).__name__


def record_objective(hierarchy: Hierarchy, clustering: Clustering, runtime: Runtime) -> None:
    """Each level's clustering objective, iteration by iteration."""
    with open_journal(runtime) as journal:
        for level, clusters in zip(hierarchy.levels, clustering):
            values = chain.from_iterable(clusters.objective) if clusters else ()
            for iteration, value in enumerate(values):
                journal.curve(f"clusters_{level.name.replace('/', '_')}", iteration, {"objective": value})
