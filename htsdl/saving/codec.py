"""Registered dataclasses to JSON values and plain arrays, and back. Nothing else is ever instantiated."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from htsdl.errors import HtsdlError
from htsdl.saving.registry import UsersClassError, class_of, is_registered, key_of, path_of, saved_fields

UNSET = {"kind": "unset"}
"""In place of a field that has no value until its stage is fitted."""


class Encoder:
    """Turns a value into JSON, and gathers in `arrays` the arrays that the JSON refers to by name.

    Anything but a scalar or a list becomes an object whose `kind` says how to read it.
    """

    def __init__(self, arrays: dict[str, np.ndarray] | None = None) -> None:
        self.arrays = {} if arrays is None else arrays

    def __call__(self, value: Any, where: str = "model") -> Any:
        if isinstance(value, np.number | np.bool_ | np.str_):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"kind": "float", "value": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, tuple):
            return {"kind": "tuple", "items": self(list(value), where)}
        # Not lists alone: Hydra's `instantiate` hands a stage sequences of its own.
        if isinstance(value, Sequence) and not isinstance(value, bytes):
            return [item if type(item) is str else self(item, where) for item in value]
        if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
            return {"kind": "dict", "items": {key: self(item, f"{where}.{key}") for key, item in value.items()}}
        if isinstance(value, torch.Tensor):
            # NumPy has no bfloat16, and float32 holds it exactly.
            plain = value.float() if value.dtype == torch.bfloat16 else value
            dtype = str(value.dtype).removeprefix("torch.")
            if value.ndim == 2 and len(value) > 1 and value.stride(0) == 0:
                return {"kind": "repeated", "row": self(value[:1]), "count": len(value)}
            return {"kind": "tensor", "dtype": dtype, "values": self(plain.numpy(force=True))}
        if isinstance(value, np.ndarray) and value.dtype == object:
            return {"kind": "objects", "shape": list(value.shape), "items": self(value.ravel().tolist(), where)}
        if isinstance(value, np.ndarray):
            name = str(len(self.arrays))
            self.arrays[name] = value
            return {"kind": "array", "name": name}
        if sp.issparse(value):
            rows = value.tocsr()
            return {
                "kind": "sparse",
                "shape": self([*rows.shape]),
                "parts": self([rows.data, rows.indices, rows.indptr]),
            }
        if isinstance(value, pd.DataFrame):
            columns = [[self(name, where), self._column(column, f"{where}.{name}")] for name, column in value.items()]
            index = len(value) if value.index.equals(pd.RangeIndex(len(value))) else self._column(value.index, where)
            return {"kind": "frame", "index": index, "columns": columns}
        return self._dataclass(value, where)

    def _column(self, column: pd.Series | pd.Index, where: str) -> Any:
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes, categories = self(column.array.codes), self._column(column.array.categories, where)
            return {"kind": "categorical", "codes": codes, "categories": categories}
        if isinstance(column.dtype, np.dtype) and column.dtype != object:
            return self(column.to_numpy())
        items = column.to_numpy(dtype=object, na_value=None)
        plain = [
            item if item is None or isinstance(item, bool | int | float | np.number) else str(item) for item in items
        ]
        return self(np.array(plain, dtype=object), where)

    def _dataclass(self, value: Any, where: str) -> Any:
        cls = type(value)
        if (key := key_of(cls)) is None:
            raise HtsdlError(
                f"Cannot save {where}, which is a {path_of(cls)}. A saved model holds only registered dataclasses, "
                "arrays and plain values (a dict's keys must be text), so that loading it runs no code. "
                'Make a class of your own a dataclass, and put @htsdl.register("key") above it.'
            )
        names = [field.name for field in saved_fields(cls)]
        declared = {field.name for field in dataclasses.fields(cls)}
        for name in getattr(value, "__dict__", ()):
            if name not in declared and name[0] != "_" and not isinstance(getattr(cls, name, None), cached_property):
                raise HtsdlError(
                    f"Cannot save {where}.{name}, since it is no field of {path_of(cls)} and would be lost. Declare it "
                    "with field(init=False), or start its name with _ if it is a cache."
                )
        fields = {
            name: self(getattr(value, name), f"{where}.{name}") if hasattr(value, name) else UNSET for name in names
        }
        return {"kind": "object", "class": key, "fields": fields} | (
            {"source": path_of(cls)} if is_registered(key) else {}
        )


def decode(node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The value that `Encoder` turned into `node` and `arrays`. Tensors come back on the CPU."""
    if isinstance(node, list):
        return [decode(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    match node["kind"]:
        case "float":
            return float(node["value"])
        case "tuple":
            return tuple(decode(node["items"], arrays))
        case "dict":
            return {key: decode(item, arrays) for key, item in node["items"].items()}
        case "array":
            return arrays[node["name"]]
        case "tensor":
            tensor = torch.from_numpy(decode(node["values"], arrays))
            return tensor.bfloat16() if node["dtype"] == "bfloat16" else tensor
        case "repeated":
            return decode(node["row"], arrays).expand(node["count"], -1)
        case "objects":
            return np.fromiter(decode(node["items"], arrays), dtype=object).reshape(node["shape"])
        case "sparse":
            matrix = sp.csr_matrix(tuple(decode(node["parts"], arrays)), shape=tuple(node["shape"]))
            matrix.check_format(full_check=True)
            return matrix
        case "categorical":
            return pd.Categorical.from_codes(decode(node["codes"], arrays), decode(node["categories"], arrays))
        case "frame":
            index = decode(node["index"], arrays)
            index = pd.RangeIndex(index) if isinstance(index, int) else pd.Index(index)
            return pd.DataFrame(dict(decode(node["columns"], arrays)), index=index)
        case "object":
            return _rebuild(node, arrays)
    raise HtsdlError(f"it holds an unknown kind of value, {node['kind']!r}")


def _rebuild(node: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Any:
    key, fields = node["class"], node["fields"]
    cls, users = class_of(key, node.get("source")), is_registered(key)
    is_option = {field.name: field.init for field in saved_fields(cls)}
    # Today's default need not be the value that the model was fitted with, so a missing field is an error too.
    if differing := sorted(fields.keys() ^ is_option.keys()):
        name, code = differing[0], path_of(cls) if users else "this version of htsdl"
        fault = (
            f"has a field {name!r}, which {code} does not know"
            if name in fields
            else f"lacks the field {name!r}, which {code} needs"
        )
        if users:
            raise UsersClassError(f"its {key} {fault}. Import the class as it was then, or fit the model again")
        raise HtsdlError(f"its {key} {fault}")
    values = {name: decode(item, arrays) for name, item in fields.items() if item != UNSET}
    instance = cls(**{name: value for name, value in values.items() if is_option[name]})
    for name, value in values.items():
        # A user's `__post_init__` may have changed an option for a second time.
        if users or not is_option[name]:
            object.__setattr__(instance, name, value)
    return instance
