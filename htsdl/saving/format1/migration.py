"""From the encoded model of format 1 to that of format 2."""

from dataclasses import MISSING, Field
from typing import Any

import numpy as np

from htsdl.saving.codec import UNSET, Encoder
from htsdl.saving.format1.implied import IMPLIED
from htsdl.saving.registry import class_of, saved_fields

_FROZEN = {key: f"format1_{key}" for key in ("blend", "finetune", "deepar", "lstnet", "learned_adapter")}


def upgrade(body: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Point the stages that have since changed at their frozen copies, and give every class the fields it gained."""
    encode = Encoder(arrays)

    def default(field: Field[Any]) -> Any:
        if field.default_factory is not MISSING:
            return encode(field.default_factory())
        return UNSET if field.default is MISSING else encode(field.default)

    def upgraded(node: Any) -> Any:
        if isinstance(node, list):
            return [upgraded(item) for item in node]
        match node:
            case {"kind": "tuple", "items": items}:
                return node | {"items": upgraded(items)}
            case {"kind": "dict", "items": items}:
                return node | {"items": {name: upgraded(item) for name, item in items.items()}}
            case {"kind": "object", "class": key, "fields": held}:
                key = _FROZEN.get(key, key)
                fields = {name: upgraded(item) for name, item in (IMPLIED.get(key, {}) | held).items()}
                gained = {each.name: default(each) for each in saved_fields(class_of(key)) if each.name not in fields}
                return node | {"class": key, "fields": fields | gained}
        return node

    return upgraded(body)
