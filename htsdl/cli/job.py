"""One run of one command: its config in, its results out."""

from __future__ import annotations

import hashlib
import inspect
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, fields
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import yaml

from htsdl.cli.messages import collected
from htsdl.cli.overrides import INPUTS, escape
from htsdl.cli.results import Writer, check_destination, publish
from htsdl.cli.usage import COMMANDS, GROUPS
from htsdl.data import example
from htsdl.data.files.credentials import held, is_url
from htsdl.errors import HtsdlError, choices
from htsdl.options import check_choice, check_count
from htsdl.pipeline.parts import build, check_type, names
from htsdl.runtime.memory import release_freed, resume_collecting

if TYPE_CHECKING:
    import pandas as pd

    from htsdl.data.panel import Panel
    from htsdl.pipeline.pipeline import Pipeline
    from htsdl.runtime.settings import Runtime
    from htsdl.training.journal import Journal

log = logging.getLogger(__name__)

Result = TypeVar("Result")

FORMATS = ("csv", "parquet", "xlsx")
_SMALL_BYTES = 2**23


@dataclass
class Outcome:
    """What a command made: `tables` by name, other `files` as functions that write them, and `lines` to print.

    `scores` go into a sweep's table, which is ranked by the first.
    """

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    files: dict[str, Writer] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    scores: dict[str, float] = field(default_factory=dict)


@dataclass
class Job:
    """`config` is resolved and plain. `command` is one of `COMMANDS`, or `experiment` for a study.

    `warnings` are those that the run has logged so far.
    """

    command: str
    config: dict[str, Any]
    warnings: list[str] = field(default_factory=list, init=False)
    _panel: Panel | None = field(default=None, init=False, repr=False)

    @classmethod
    def of(cls, command: str | None, config: dict[str, Any]) -> Job:
        """Settle the command and the folders, where the user left them open."""
        if command == "experiment" and config["study"] is None:
            raise HtsdlError(f"Name a study with experiment=NAME. {choices('', names('experiment'))}")
        if command not in (None, "experiment") and config["study"] is not None:
            raise HtsdlError(f"This experiment is a study of its own. Run it without the word {command}.")
        command = command or ("forecast" if config["study"] is None else "experiment")
        out = str(config["out"] or Path("runs", command))
        job = cls(command, {**config, "out": out, "workdir": str(config["workdir"] or _default_workdir(out))})
        for key, source in job.sources.items():
            if is_url(source):
                (job.config["data"] if key.startswith("data.") else job.config)[key.removeprefix("data.")] = held(
                    source
                )
        return job

    @property
    def out(self) -> Path:
        return Path(self.config["out"])

    @property
    def sources(self) -> dict[str, str]:
        """The paths and URLs that the run reads, by key."""
        given = {k: self.config["data"].get(k[5:]) if k.startswith("data.") else self.config[k] for k in INPUTS}
        return {key: str(source) for key, source in given.items() if source is not None}

    @property
    def inputs(self) -> list[Path]:
        return [Path(source.removeprefix("sqlite:///")) for source in self.sources.values()]

    def run(self) -> Outcome:
        """Run the command. Of several processes that share the work, only the first writes and prints."""
        self._read_ahead()
        from htsdl.runtime.ranks import rank

        command = import_module(f"htsdl.cli.commands.{self.command}")
        resume_collecting()
        self._in_step(lambda: self.check(writes=rank() == 0))
        if rank() > 0:
            logging.getLogger("htsdl").setLevel(logging.ERROR)
        with self._journal() as journal, collected(self.warnings):
            outcome: Outcome = command.run(self)
            journal.results(outcome.tables, outcome.scores)
        if rank() == 0:
            self.write(outcome)
        return outcome

    def _in_step(self, function: Callable[[], Result]) -> Result:
        """A launcher's ranks meet for `function`. Otherwise those on other machines would wait for one that failed."""
        if not _may_be_launched():
            return function()
        from htsdl.runtime.devices import launched
        from htsdl.runtime.ranks import on_every_rank
        from htsdl.runtime.sharing.tasks import mirrored

        def together() -> Result:
            with mirrored():
                return function()

        return on_every_rank(together, build("trainer", self.config["trainer"])) if launched() else function()

    def _read_ahead(self) -> None:
        """Read a small file before torch is imported, so that a mistake in it is reported at once."""
        path = self.config["data"]["path"]
        plain = self.command in ("forecast", "backtest") or (self.command == "cluster" and not self.config["labels"])
        if _may_be_launched() or not plain or path is None or is_url(path) or os.path.isdir(path := str(path)):
            return
        if not os.path.exists(path) or os.path.getsize(path) < _SMALL_BYTES:
            self.check()
            with collected(self.warnings):
                self._panel = self.read()

    def check(self, writes: bool = True) -> None:
        check_choice("format", self.config["format"], FORMATS)
        check_count("seed", self.config["seed"], 0)
        for key in ("report", "explain"):
            check_type(key, self.config[key], bool)
        if writes:
            check_destination(self.out, self.inputs)
            table = self.out / f"forecast.{self.config['format']}"
            if self.command in ("forecast", "predict") and table.resolve() in map(Path.resolve, self.inputs):
                raise HtsdlError(f"Writing {table} would replace this run's input. Name another folder with out=.")

    def check_sheet(self, panel: Panel, horizon: int, temporal: Any = None) -> None:
        """Refuse a workbook whose main table cannot fit in a sheet, before anything is fitted."""
        if self.config["format"] != "xlsx":
            return
        from htsdl.data.writing.sheets import check_rows
        from htsdl.hierarchy.temporal import spans_of
        from htsdl.pipeline.backtest import backtest_origins, least_history

        steps = horizon if temporal is None else sum(horizon // span for span in spans_of(temporal))
        if self.command == "backtest":
            windows = self.config["windows"], self.config["stride"], least_history(temporal)
            steps *= len(backtest_origins(panel.length, horizon, *windows))
        check_rows(panel.hierarchy.n_nodes * steps, "backtest" if self.command == "backtest" else "forecast")

    def write(self, outcome: Outcome, label: str | None = None) -> None:
        """The files take the place of those that were last written into `out` under the same label or command."""
        from htsdl.data.writing.tables import write_table

        release_freed()
        suffix = self.config["format"]
        writers: dict[str, Writer] = {
            f"{name}.{suffix}": partial(write_table, table, spelled=name == "forecast")
            for name, table in outcome.tables.items()
        }
        if suffix == "xlsx" and outcome.tables:
            from htsdl.data.writing.sheets import MOST_ROWS, write_workbook

            long = {name: table for name, table in outcome.tables.items() if len(table) > MOST_ROWS}
            writers = {f"{name}.csv": partial(write_table, table) for name, table in long.items()}
            for name in writers:
                log.warning("%s is too long for a sheet, so it stands beside the workbook.", name)
            book = "forecast" if "forecast" in outcome.tables else label or self.command
            sheets = {name: table for name, table in outcome.tables.items() if name not in long}
            writers[f"{book}.xlsx"] = partial(write_workbook, sheets)
        writers |= outcome.files
        writers["config.yaml"] = lambda path: path.write_text(self.yaml(), "utf-8")
        publish(self.out, writers, label or self.command, self.inputs)
        written = ", ".join(name for name in writers if "/" not in name)
        print(*outcome.lines, f"Wrote {written} in {self.out}", sep="\n", flush=True)

    def yaml(self) -> str:
        """The resolved config, cut to the keys that the command uses."""
        used = {key: value for key, value in self.config.items() if self._uses(key)}
        return yaml.safe_dump(escape(used), sort_keys=False, allow_unicode=True)

    def warn_of_unused(self, keys: Sequence[str]) -> None:
        unused = [key for key in keys if (section := key.split(".")[0]) in self.config and not self._uses(section)]
        if unused and self.command != "experiment":
            log.warning("%s does not use %s.", self.command, ", ".join(unused))

    def read(self, defaults: Mapping[str, Any] | None = None) -> Panel:
        """The panel that the `data` keys describe, with `defaults` for those that are not set."""
        from htsdl.data.read import read

        if self._panel is not None:
            return self._panel
        known = ["path", *list(inspect.signature(read).parameters)[1:]]
        if unknown := [name for name in self.config["data"] if name not in known]:
            raise HtsdlError(f"There is no key data.{unknown[0]}. {choices(unknown[0], known)}")
        options = {**(defaults or {}), **self.data_options()}
        path = self.config["data"]["path"]
        if path is None:
            log.info("No data.path was given, so this is the shipped example: departures from New York in 2013.")
            path, options = example.PATH, {"time": example.TIME, "target": example.TARGET, **options}
            options.setdefault("holidays", example.HOLIDAYS)
            if "per" not in options:
                options.setdefault("structure", example.STRUCTURE)
        panel = self._in_step(partial(read, path, **options))
        release_freed()
        return panel

    def data_options(self) -> dict[str, Any]:
        """The keywords for `read` that are set."""
        return {name: value for name, value in self.config["data"].items() if value is not None and name != "path"}

    def prepare(self) -> tuple[Pipeline, Panel]:
        """The unfitted pipeline and its panel. Whatever can be refused is, before large data is read."""
        from htsdl.pipeline.forecast import check_quantiles
        from htsdl.pipeline.pipeline import Pipeline

        check_quantiles(self.config["quantiles"])
        options = {each.name: self.config[each.name] for each in fields(Pipeline) if each.name in self.config}
        options |= {group: build(group, options[group]) for group in GROUPS}
        options["trainer"].device()
        if options["horizon"] is not None:
            return Pipeline(**options), self.read()
        panel = self.read()
        season = panel.calendar.season
        self.config["horizon"] = options["horizon"] = max(1, min(season if season > 1 else 6, panel.length // 4))
        log.info("Forecasting %d steps; set horizon= for another number.", options["horizon"])
        return Pipeline(**options), panel

    def runtime(self) -> Runtime:
        from htsdl.runtime.settings import Runtime

        trainer, logger = (build(group, self.config[group]) for group in ("trainer", "logger"))
        return Runtime(self.config["seed"], trainer, logger, self.config["workdir"])

    def _journal(self) -> AbstractContextManager[Journal]:
        from htsdl.training.journal import Journal, open_journal

        if not self._uses("logger"):
            return nullcontext(Journal())
        used = {key: value for key, value in self.config.items() if self._uses(key)}
        return open_journal(self.runtime(), used, name=self.out.as_posix())

    def _uses(self, key: str) -> bool:
        if self.command == "experiment":
            return key in ("study", "data", "seed", "trainer", "logger", "out", "format", "workdir")
        return key in COMMANDS[self.command].keys


def _may_be_launched() -> bool:
    """Told without importing torch."""
    return bool({"RANK", "SLURM_PROCID"} & os.environ.keys())


def _default_workdir(out: str) -> Path:
    """`OUT.work`, or a folder in the user's cache where that would land outside the places that they named."""
    folder = Path(os.path.abspath(out))
    parent = next(each for each in (*folder.parents, folder) if each.exists())
    if os.access(parent, os.W_OK) and not Path.cwd().is_relative_to(folder):
        return Path(f"{os.path.normpath(out)}.work")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return cache / "htsdl" / hashlib.sha256(os.fsencode(folder)).hexdigest()[:16]
