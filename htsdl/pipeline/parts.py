"""Stages from the names of their configs, so that Python and the command line share one set of defaults."""

import copy
import dataclasses
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from importlib import import_module, resources
from typing import Any, Generic, Protocol, TypeVar, overload, runtime_checkable

import yaml

from htsdl.errors import HtsdlError, choices
from htsdl.options import check_choice

Description = str | Mapping[str, object]
"""The name of a stage's config, or a mapping of that `name` and options."""
Stage = TypeVar("Stage")

_KINDS: dict[str, tuple[tuple[type, ...], str]] = {
    "int": ((int,), "a whole number"),
    "float": ((int, float), "a number"),
    "bool": ((bool,), "true or false"),
    "str": ((str,), "text"),
    "None": ((type(None),), "null"),
}


class _Loader(yaml.SafeLoader):
    """Reads `1e-3` as a number, as Hydra does."""


_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+\.?\d*[eE][-+]?\d+$"), "-+0123456789")


class _Unnamed(str):
    """The default of a stage that the user left out, which is equal to its name and yet gives way to a preset."""


class Part(Generic[Stage]):
    """A dataclass field that takes a stage, or a name or mapping that stands for one, and holds the stage.

    Its name is its group's. Anything that is no `kind` is refused. Left out, it is that of the holder's `preset`.
    """

    def __init__(self, kind: type | tuple[type, ...], default: str | None) -> None:
        self.kind, self.default = kind, default and _Unnamed(default)

    def __set_name__(self, owner: type, group: str) -> None:
        self.group = group

    @overload
    def __get__(self, holder: None, owner: type) -> str | None: ...

    @overload
    def __get__(self, holder: object, owner: type) -> Stage: ...

    def __get__(self, holder: object, owner: type) -> Stage | str | None:
        return self.default if holder is None else vars(holder)[self.group]

    def __set__(self, holder: object, part: Stage | Description) -> None:
        if isinstance(part, _Unnamed):
            part = _preset(getattr(holder, "preset", "fast")).get(self.group, str(part))
        stage = build(self.group, part) if isinstance(part, str | Mapping) else part
        if isinstance(stage, type) or not isinstance(stage, self.kind):
            raise HtsdlError(
                f"{self.group} must be a name, a mapping with a name and options, or an object of that stage, "
                f"not {stage!r}. {choices('', names(self.group))}"
            )
        vars(holder)[self.group] = stage


@runtime_checkable
class Learning(Protocol):
    """The least that an object needs to stand as one of the four stages."""

    fit: Callable[..., object]


def build(group: str, part: Description | object) -> Any:
    """The stage that `part` stands for: a name in `conf/<group>`, a mapping, or an object.

    A mapping holds options, beside either such a `name` or a `_target_`. An object is copied, so that fitting never
    changes the caller's own.
    """
    if not isinstance(part, str | Mapping):
        return copy.deepcopy(part)
    return _instantiate(group, _resolved(group, group, part))


def _resolved(group: str, key: str, part: Description, inherited: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """`part` with a `_target_`: its options laid over the config that it names, or else over the `inherited` one."""
    options: dict[str, Any] = {"name": part} if isinstance(part, str) else dict(part)
    if "_target_" in options:
        return options
    if "name" in options:
        check_choice(group, options["name"], names(group))
        inherited = _config(group, options.pop("name"))
    if inherited is None:
        raise HtsdlError(f"The {key} {options!r} has no name and no _target_. Add a name. {choices('', names(group))}")
    for name, value in options.items():
        inner = inherited.get(name)
        if isinstance(inner, Mapping) and "_target_" in inner and isinstance(value, str | Mapping):
            options[name] = _resolved(group, f"{key}.{name}", value, inner)
    return {**inherited, **options}


@cache
def names(group: str) -> tuple[str, ...]:
    """The names of a group's configs."""
    folder = resources.files("htsdl.conf") / group
    files = [file.name for file in folder.iterdir()] if folder.is_dir() else []
    return tuple(sorted(file.removesuffix(".yaml") for file in files if file.endswith(".yaml")))


def config_name(group: str, part: Mapping[str, Any]) -> str:
    """The name of the config that `part` is nearest to, or else that of its class."""
    alike = [name for name in names(group) if _config(group, name).get("_target_") == part["_target_"]]
    distance = {name: sum(part.get(key) != value for key, value in _config(group, name).items()) for name in alike}
    return min(distance, key=distance.__getitem__, default=part["_target_"].rpartition(".")[2])


@cache
def _preset(name: str) -> dict[str, str]:
    """The stages that a preset names, by group."""
    check_choice("preset", name, names("preset"))
    own = yaml.safe_load((resources.files("htsdl.conf") / "preset" / f"{name}.yaml").read_text("utf-8"))
    return {key.removeprefix("override /"): stage for each in own.get("defaults", ()) for key, stage in each.items()}


@cache
def _config(group: str, name: str) -> dict[str, Any]:
    """A YAML file, laid over the files of its own group that its `defaults` list names."""
    check_choice(group, name, names(group))
    own = yaml.load((resources.files("htsdl.conf") / group / f"{name}.yaml").read_text("utf-8"), _Loader)
    parents = [_config(group, parent) for parent in own.pop("defaults", ()) if parent != "_self_"]
    return {key: value for layer in (*parents, own) for key, value in layer.items()}


def _instantiate(key: str, node: Any) -> Any:
    if isinstance(node, Sequence) and not isinstance(node, str | bytes):
        items = [_instantiate(key, item) for item in node]
        return tuple(items) if isinstance(node, tuple) else items
    if not isinstance(node, Mapping):
        # The caller keeps hold of a callback to read what it saw.
        return node if key.startswith("trainer.callbacks") else copy.deepcopy(node)
    options = {name: _instantiate(f"{key}.{name}", value) for name, value in node.items() if name != "_target_"}
    if "_target_" not in node:
        return options
    target = _locate(key, node["_target_"])
    if (known := _options(target)) is not None:
        for name, value in options.items():
            if name not in known:
                remedy = choices(str(name), known) if known else f"This {key} has no options."
                raise HtsdlError(f"There is no key {key}.{name}. {remedy}")
            check_type(f"{key}.{name}", value, known[name])
    return target(**options)


def check_type(key: str, value: Any, annotation: Any) -> None:
    """Refuse a value that its annotation rules out. Only unions of plain scalars are checked."""
    kinds = str(getattr(annotation, "__name__", annotation)).split(" | ")
    if not all(kind in _KINDS for kind in kinds) or hasattr(value, "dtype"):
        return
    if not any(type(value) in _KINDS[kind][0] for kind in kinds):
        raise HtsdlError(f"{key} must be {' or '.join(_KINDS[kind][1] for kind in kinds)}, not {value!r}.")


@cache
def _locate(key: str, path: str) -> Callable[..., Any]:
    module, _, name = path.rpartition(".")
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise HtsdlError(f"{key} needs {path}, which cannot be imported ({error}). Install or correct it.") from error


@cache
def _options(target: Callable[..., Any]) -> dict[str, Any] | None:
    """The annotation of each option, or None where any keyword is accepted."""
    if dataclasses.is_dataclass(target):
        return {field.name: field.type for field in dataclasses.fields(target) if field.init}
    parameters = inspect.signature(target).parameters.values()
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return None
    return {parameter.name: parameter.annotation for parameter in parameters}
