"""Composing the config, with Hydra's errors put in the user's terms."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from hydra import initialize_config_module
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.hydra import Hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from htsdl.cli.overrides import CHOICES, restore
from htsdl.errors import HtsdlError
from htsdl.options import check_choice


@contextmanager
def hydra_session(config_dir: str | None = None) -> Iterator[Hydra]:
    """Hydra over the shipped configs and the user's own. It neither makes folders nor configures logging."""
    if config_dir is not None and not Path(config_dir).is_dir():
        raise HtsdlError(f"--config-dir {config_dir} is not a folder. Name the one that holds your config groups.")
    with initialize_config_module("htsdl.conf", job_name="htsdl", version_base="1.3"):
        hydra = cast(Hydra, GlobalHydra.instance().hydra)
        if config_dir is not None:
            search_path = hydra.config_loader.get_search_path()
            search_path.prepend("command-line", f"file://{Path(config_dir).resolve()}", anchor="schema")
            hydra = Hydra("htsdl", ConfigLoaderImpl(search_path))
        try:
            yield hydra
        except (HydraException, OmegaConfBaseException, YAMLError) as error:
            reasons = [str(each).strip().split("\n\n")[0] for each in (error, error.__cause__) if each and str(each)]
            raise HtsdlError(f"The config cannot be composed: {' '.join(' '.join(reasons).split())}") from error


def compose(hydra: Hydra, overrides: Sequence[str], sweep: bool = False) -> dict[str, Any]:
    """The resolved config. In a sweep, the keys that vary keep their defaults."""
    loader = hydra.config_loader
    parsed = OverridesParser.create(loader).parse_overrides(list(overrides))
    for override in parsed:
        group = override.key_or_group
        if group in (*CHOICES, "hydra/launcher", "hydra/sweeper"):
            known = loader.get_group_options(group)
            for name in override.sweep_iterator() if override.is_sweep_override() else [override.value()]:
                check_choice(group, str(getattr(name, "text", name)), known)
        elif group == "callbacks" and not override.is_sweep_override():
            for name in value if isinstance(value := override.value(), list) else [value]:
                if name is not None:
                    check_choice(group, str(name), loader.get_group_options(group))
    fixed = [line for line, override in zip(overrides, parsed) if not (sweep and override.is_sweep_override())]
    return plain(loader.load_configuration("config", fixed, RunMode.RUN))


def plain(config: DictConfig) -> dict[str, Any]:
    """The job's own keys as ordinary values, which nothing interpolates again."""
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    return restore(OmegaConf.to_container(own, resolve=True))
