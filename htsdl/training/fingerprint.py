"""A hash of what a network is trained on, under which its checkpoints are filed."""

from __future__ import annotations

import dataclasses
import hashlib
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch


def fingerprint(*values: Any) -> str:
    """A hash of the contents of `values`: tensors, tables, modules, dataclasses and whatever those hold."""
    digest = hashlib.sha256()
    for piece in _pieces(values, {}):
        digest.update(piece.encode() if isinstance(piece, str) else piece)
    return digest.hexdigest()


def _pieces(value: Any, seen: dict[int, Any]) -> Iterator[Any]:
    yield f"<{type(value).__name__}>"
    if isinstance(value, torch.Tensor):
        dense = value.detach().cpu()
        if dense.layout != torch.strided:
            dense = dense.to_sparse_coo().coalesce()
            yield from _pieces((dense.indices(), dense.values()), seen)
        else:
            yield from _pieces((dense.float() if dense.dtype == torch.bfloat16 else dense).numpy(), seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}"
        yield repr(value.tolist()) if value.dtype == object else np.ascontiguousarray(value).ravel().view(np.uint8)
    elif sp.issparse(value):
        rows = value.tocsr().sorted_indices()
        yield from _pieces((rows.shape, rows.data, rows.indices, rows.indptr), seen)
    elif isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        yield from _pieces(value.to_numpy(), seen)
    elif isinstance(value, Mapping):
        yield from _pieces(list(value.items()), seen)
    elif isinstance(value, list | tuple | set):
        for item in sorted(value, key=repr) if isinstance(value, set) else value:
            yield from _pieces(item, seen)
    elif inspect.isroutine(value) or inspect.isclass(value):
        yield value.__qualname__
    elif not hasattr(value, "__dict__"):
        yield repr(value)
    elif id(value) not in seen:
        seen[id(value)] = value
        if dataclasses.is_dataclass(value):
            held = {
                each.name: getattr(value, each.name, None) for each in dataclasses.fields(value) if each.name[0] != "_"
            }
        else:
            held = value.__getstate__()
        yield from _pieces(held, seen)
