"""From `key=value` as people type it to Hydra's override grammar.

That grammar refuses spaces, brackets and most scripts outside quotes, and evaluates `${...}`. Here every piece of text
is quoted and escaped first, so that it arrives in the config as it was typed.
"""

import logging
import os
import re
from collections.abc import Collection, Sequence
from functools import cache
from importlib import resources
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from htsdl.cli.usage import GROUPS
from htsdl.errors import HtsdlError, choices

log = logging.getLogger(__name__)

INPUTS = ("base", "residuals", "data.path", "data.covariates_path", "model", "overrides")
"""The keys that name something to read, which is never written over."""

CHOICES = (*GROUPS, "preset", "end_to_end", "experiment")
"""The keys that name one config of their group."""

_FOLDERS = ("out", "workdir")
_COLUMNS = ("data.structure", "data.time", "data.target", "data.per", "labels")
_SECTIONS = ("data", "study", "end_to_end", *GROUPS)
_LITERALS = ("true", "false", "null", "inf", "nan")
_HEX = "_hex_"


def with_out(words: Sequence[str], sweep: bool) -> list[str]:
    """Hydra's `hydra.run.dir` stands for `out`, where that is not given. Any other folder of Hydra's gets a warning."""
    given = {word.lstrip("+").partition("=")[0]: word.partition("=")[2] for word in words}
    folder, added = given.get("hydra.run.dir"), []
    if folder and not sweep and "out" not in given and "${" not in folder:
        added = [f"out={given.pop('hydra.run.dir')}"]
        words = [word for word in words if not word.lstrip("+").startswith("hydra.run.dir=")]
    for key in ("hydra.run.dir", "hydra.sweep.dir"):
        if key in given:
            log.warning("The results do not go into %s. Their folder is named with out=.", key)
    return [*words, *added]


def translate(word: str, sweep: bool) -> str:
    """Hydra's form of one `key=value`. In a sweep, commas separate values."""
    key, _, text = word.partition("=")
    key = key.lstrip("+")
    if key.startswith(("hydra.", "hydra/")):
        return word
    if key == "callbacks":
        # A list is several callbacks of one run. Only bare commas, under -m, are a sweep.
        return f"callbacks={text}" if sweep or text.startswith("[") else f"callbacks=[{text}]"
    if key.startswith("callbacks."):
        key = f"trainer.{key}"
    _check_key(key)
    if key in CHOICES:
        if not sweep and ("," in text or text.startswith("[")):
            hint = f", or backtest with compare=[{text.strip('[]')}]" if key == "reconciler" else ""
            raise HtsdlError(f"{word} names several. Add -m to sweep over {text.strip('[]')}{hint}.")
        if not text:
            raise HtsdlError(f"{word} names nothing. Put a name after the = sign.")
        plain = re.fullmatch(r"[\w,*()\[\]= -]+", text, re.ASCII) and text != "null"
        return f"{key}={text if plain else _quote(text)}"
    return f"++{key}={_value(key, text, sweep)}"


def escape(value: Any) -> Any:
    """`value` with each `${` in its text marked as literal, for OmegaConf."""
    if isinstance(value, dict):
        return {key: escape(item) for key, item in value.items()}
    if isinstance(value, list):
        return [escape(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def restore(value: Any) -> Any:
    """`value` with the keys of its mappings as they were typed."""
    if not isinstance(value, dict):
        return value
    names = [os.fsdecode(bytes.fromhex(key[len(_HEX) :])) if str(key).startswith(_HEX) else key for key in value]
    return dict(zip(names, map(restore, value.values())))


def spell(value: Any) -> str:
    """A plain value in Hydra's grammar."""
    if isinstance(value, QuotedString):
        value = value.text
    if isinstance(value, dict):
        return "{" + ",".join(f"{_dict_key(key)}:{spell(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(spell, value)) + "]"
    if value is None:
        return "null"
    return str(value) if isinstance(value, bool | int | float) else _quote(str(value))


def _value(key: str, text: str, sweep: bool) -> str:
    is_path = key in (*INPUTS, *_FOLDERS)
    if is_path and text.startswith("~"):
        text = os.path.expanduser(text)
    if text == "null":
        return text
    if is_path and not text:
        raise HtsdlError(f"{key}= is empty. Put a path after the = sign.")
    if is_path and os.path.lexists(text):
        return _quote(text)
    parsed = _parse(text)
    if text.startswith(("'", '"')) and parsed is not None and (sweep or not parsed.is_sweep_override()):
        return _respell(parsed)
    if key == "data.query":
        return _quote(text)
    if is_path or (key in _COLUMNS and not text.startswith("[")):
        several = sweep and key not in _FOLDERS
        return ",".join(_quote(piece) for piece in (text.split(",") if several else [text]))
    if key == "data.missing" and parsed is None and text.startswith("[") and not re.search("['\"]", text):
        return spell(text[1:].removesuffix("]").split(","))  # marks such as (S) and * are no part of any grammar
    if parsed is None:
        return spell(_collection(key, text)) if text.startswith(("[", "{")) else _quote(text)
    if parsed.is_sweep_override() and not sweep:
        if key.startswith("data."):
            return _quote(text)
        raise HtsdlError(f"{key}={text} gives several values. Write {key}=[{text}] for a list, or add -m to sweep.")
    # The parser trims text, and a space can be the whole value, as for a thousands separator.
    return _quote(text) if not text.strip() else _respell(parsed)


def _respell(parsed: Override) -> str:
    if not parsed.is_sweep_override():
        return spell(parsed.value())
    if parsed.is_choice_sweep():
        return ",".join(map(spell, parsed.sweep_iterator()))
    return str(parsed.input_line).partition("=")[2]


def _parse(text: str) -> Override | None:
    try:
        return OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return None


def _collection(key: str, text: str) -> Any:
    try:
        return yaml.safe_load(re.sub(r":(?=\S)", ": ", text) if text.startswith("{") else text)
    except (yaml.YAMLError, ValueError):
        raise HtsdlError(
            f"Cannot read {key}={text}. A list is [a,b] and a mapping {{a:b}}; text that starts with a bracket needs "
            f"inner quotes: \"{key}='{text}'\"."
        ) from None


def _quote(text: str) -> str:
    return QuotedString(escape(text), Quote.single).with_quotes()


def _dict_key(key: Any) -> str:
    """The grammar has no quoted keys, so any but a plain one travels in hexadecimal until `restore`."""
    plain = re.fullmatch(r"[A-Za-z]\w*", key := str(key), re.ASCII) and key.lower() not in _LITERALS
    return key if plain else _HEX + os.fsencode(key).hex()


def _check_key(key: str) -> None:
    section, _, option = key.partition(".")
    if option and section in _SECTIONS and re.fullmatch(r"\w+(\.\w+)*", option, re.ASCII):
        return
    if key not in _keys():
        inside = next((known for known in _keys() if known.endswith(f".{option or key}")), key)
        nearest = "data.path" if key == "data" else section if option and inside == key else inside
        raise HtsdlError(f"There is no key {key!r}. {choices(nearest, _keys())}")


@cache
def _keys() -> Collection[str]:
    config = yaml.safe_load((resources.files("htsdl.conf") / "config.yaml").read_text("utf-8"))
    plain = [key for key in config if key not in ("defaults", "hydra", *_SECTIONS)]
    return [*(f"data.{key}" for key in config["data"]), *plain, *CHOICES, "callbacks"]
