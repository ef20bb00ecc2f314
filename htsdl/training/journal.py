"""The record of one run: its config, curves, tables and plots, in `log.csv` or through Lightning's loggers."""

from __future__ import annotations

import csv
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any

from htsdl.errors import HtsdlError
from htsdl.runtime.ranks import environment, rank
from htsdl.runtime.settings import Runtime

if TYPE_CHECKING:
    import pandas as pd

_LARGEST_TABLE = 500


class Journal:
    """Records nothing, as on every rank but zero. Build plots only if `takes_figures`."""

    takes_figures = False
    loggers: Sequence[Any] = ()

    def curve(self, stage: str, step: int, values: Mapping[str, float]) -> None:
        """One point on each of a stage's curves."""

    def summary(self, values: Mapping[str, float]) -> None:
        """Figures that describe the whole run, by which runs are compared."""

    def table(self, name: str, table: pd.DataFrame) -> None:
        """A small table, such as the metrics by level."""

    def figure(self, name: str, figure: Any) -> None:
        """A Plotly figure."""

    def results(self, tables: Mapping[str, pd.DataFrame], scores: Mapping[str, float]) -> None:
        """A command's scores, and those of its tables that are small enough to read and hold no rows of the data."""
        for name, table in tables.items():
            if len(table) <= _LARGEST_TABLE and not {"ds", "unique_id"} & set(table.columns):
                self.table(name, table)
        if scores:
            self.summary(scores)


class CsvJournal(Journal):
    """Appends to `log.csv`. Tables and plots are left to the results folder, which has them already."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "log.csv"

    def curve(self, stage: str, step: int, values: Mapping[str, float]) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a", newline="", encoding="utf-8") as file:
            header = [] if file.tell() else [("stage", "step", "name", "value")]
            csv.writer(file).writerows([*header, *((stage, step, name, value) for name, value in values.items())])

    def summary(self, values: Mapping[str, float]) -> None:
        self.curve("summary", 0, values)


class LightningJournal(Journal):
    """Sends the curves to Lightning's `loggers`, which the trainer then logs to as well, and to `file`."""

    def __init__(self, loggers: Sequence[Any], file: Journal) -> None:
        self.loggers, self.file = loggers, file

    def curve(self, stage: str, step: int, values: Mapping[str, float]) -> None:
        self.file.curve(stage, step, values)
        for logger in self.loggers:
            logger.log_metrics({f"{stage}/{name}": value for name, value in values.items()}, step)

    def summary(self, values: Mapping[str, float]) -> None:
        self.file.summary(values)
        for logger in self.loggers:
            logger.log_metrics(dict(values), 0)


class WandbJournal(LightningJournal):
    """Adds the tables and plots."""

    takes_figures = True

    def __init__(self, run: Any, file: Journal) -> None:
        from pytorch_lightning.loggers import WandbLogger

        super().__init__([WandbLogger(experiment=run)], file)
        self.run = run
        self.stages: set[str] = set()

    def curve(self, stage: str, step: int, values: Mapping[str, float]) -> None:
        if stage not in self.stages:
            # Each stage counts its own steps, whereas wandb's single counter may only rise.
            self.stages.add(stage)
            self.run.define_metric(f"{stage}/step", hidden=True)
            self.run.define_metric(f"{stage}/*", step_metric=f"{stage}/step")
        self.file.curve(stage, step, values)
        self.loggers[0].log_metrics({f"{stage}/{name}": value for name, value in {"step": step, **values}.items()})

    def table(self, name: str, table: pd.DataFrame) -> None:
        self.loggers[0].log_table(name, dataframe=table)

    def figure(self, name: str, figure: Any) -> None:
        import wandb

        self.loggers[0].log_metrics({name: wandb.Plotly(figure)})


_current: ContextVar[Journal | None] = ContextVar("journal", default=None)


@contextmanager
def open_journal(
    runtime: Runtime, config: Mapping[str, Any] | None = None, name: str | None = None
) -> Iterator[Journal]:
    """The run's journal. The outermost call starts and ends it, and calls inside that one share it.

    `name` labels the run, unless the logger has a name of its own.
    """
    if (journal := _current.get()) is not None:
        yield journal
        return
    with ExitStack() as stack:
        logger = runtime.logger
        journal = CsvJournal(Path(runtime.workdir)) if rank() == 0 and runtime.workdir is not None else Journal()
        if rank() == 0 and logger.kind == "wandb":
            journal = WandbJournal(stack.enter_context(_wandb_run(runtime, config, name)), journal)
        elif rank() == 0 and (logger.lightning or logger.kind == "tensorboard"):
            loggers = logger.lightning or [_tensorboard(runtime)]
            journal = LightningJournal(stack.enter_context(_recording(loggers, config)), journal)
        stack.callback(_current.reset, _current.set(journal))
        yield journal


@contextmanager
def _recording(loggers: Sequence[Any], config: Mapping[str, Any] | None) -> Iterator[Sequence[Any]]:
    for logger in loggers if config else ():
        logger.log_hyperparams(config)
    status = "failed"
    try:
        yield loggers
        status = "success"
    finally:
        for logger in loggers:
            logger.save()
            logger.finalize(status)


def _tensorboard(runtime: Runtime) -> Any:
    from pytorch_lightning.loggers import TensorBoardLogger

    if runtime.workdir is None:
        raise HtsdlError("logger=tensorboard writes into the workdir, and there is none. Set workdir to a folder.")
    try:
        return TensorBoardLogger(runtime.workdir, "tensorboard", runtime.logger.name, default_hp_metric=False)
    except ImportError as error:
        raise HtsdlError("logger=tensorboard needs that package. Run: pip install 'htsdl[tensorboard]'") from error


@contextmanager
def _wandb_run(runtime: Runtime, config: Mapping[str, Any] | None, name: str | None) -> Iterator[Any]:
    try:
        import wandb
    except ImportError as error:
        raise HtsdlError("logger=wandb needs the wandb package. Run: pip install 'htsdl[wandb]'") from error

    logger, folders = runtime.logger, {}
    if runtime.workdir is not None:
        home = Path(runtime.workdir).absolute() / "wandb"
        home.mkdir(parents=True, exist_ok=True)
        folders = {key: os.environ.get(key, str(home)) for key in ("WANDB_CACHE_DIR", "WANDB_DATA_DIR")}
    with environment(folders):
        try:
            run = wandb.init(
                dir=runtime.workdir,
                project=logger.project,
                entity=logger.entity,
                group=logger.group,
                name=logger.name or name,
                config=dict(config or {}),
                mode="offline" if logger.offline and os.environ.get("WANDB_MODE") != "disabled" else None,
                reinit="create_new",
                settings=wandb.Settings(console="off"),
            )
        except wandb.Error as error:
            raise HtsdlError(
                f"wandb could not start ({error}). Run wandb login, or set logger.offline=true."
            ) from error
        status = 1
        try:
            yield run
            status = 0
        finally:
            run.finish(exit_code=status)
