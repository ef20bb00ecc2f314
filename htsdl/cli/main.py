"""The `htsdl` command: its flags, and one clear message for whatever goes wrong."""

import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from htsdl import __version__
from htsdl.cli.usage import COMMANDS, command_help, overview
from htsdl.errors import HtsdlError, choices

log = logging.getLogger(__name__)

_FLAGS = {"-h": "--help", "-m": "--multirun", "-cd": "--config-dir", "-c": "--cfg", "-V": "--version"}


@dataclass
class Arguments:
    command: str | None = None
    words: list[str] = field(default_factory=list)
    flags: dict[str, str] = field(default_factory=dict)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    return guarded(lambda: _dispatch(_parse(sys.argv[1:] if argv is None else argv)))


def guarded(work: Callable[[], int], prefix: str = "") -> int:
    """Run `work` with htsdl's messages on stderr. Only a fault in htsdl itself ends in a traceback."""
    with _messages(prefix):
        try:
            return work()
        except (HtsdlError, OSError, MemoryError) as error:
            log.error("%s", explain(error))
            return 1
        except KeyboardInterrupt:
            log.error("Interrupted.")
            return 130


def explain(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer series, a shorter history or a shorter horizon."
    return str(error) if isinstance(error, HtsdlError) else f"{type(error).__name__}: {error}"


def _parse(argv: Sequence[str]) -> Arguments:
    arguments, words = Arguments(), iter(argv)
    for word in words:
        name, equals, value = word.partition("=")
        if word == "--resolve":
            continue  # Hydra's flag for what --cfg does anyway
        if word.startswith("-"):
            flag = _FLAGS.get(name, name)
            if flag not in _FLAGS.values():
                hint = f"Keys are written {name.lstrip('-')}=VALUE, without dashes."
                raise HtsdlError(f"There is no flag {name}. {choices(name, _FLAGS.values())} {hint}")
            arguments.flags[flag] = next(words, "") if flag in ("--config-dir", "--cfg") and not equals else value
        elif equals:
            arguments.words.append(word)
        elif word == "help":
            arguments.flags["--help"] = ""
        elif arguments.command is None and word in (*COMMANDS, "experiment"):
            arguments.command = word
        elif arguments.words:
            whole = f"{arguments.words[-1]} {word}"
            raise HtsdlError(f'Cannot place {word!r}. Use key=value, and quote a value that has spaces: "{whole}".')
        elif arguments.command is None and "." not in word:
            raise HtsdlError(f"There is no command {word!r}. {choices(word, COMMANDS)}")
        else:
            raise HtsdlError(f"Cannot place {word!r}. After the command everything is key=value: data.path={word}.")
    if arguments.flags.get("--cfg", "job") != "job":
        raise HtsdlError(f"--cfg takes the word job, not {arguments.flags['--cfg']!r}. Write --cfg job.")
    return arguments


def _dispatch(arguments: Arguments) -> int:
    if "--version" in arguments.flags:
        print(f"htsdl {__version__}")
        return 0
    if "--help" in arguments.flags:
        print(command_help(arguments.command) if arguments.command else overview())
        return 0

    # Imported here, so that help and the version answer at once.
    from htsdl.cli.config import compose, hydra_session
    from htsdl.cli.job import Job
    from htsdl.cli.overrides import translate
    from htsdl.cli.sweep import run_sweep

    sweep = "--multirun" in arguments.flags
    overrides = [translate(word, sweep) for word in arguments.words]
    if not sweep and any(word.startswith(("hydra/launcher", "hydra/sweeper")) for word in overrides):
        raise HtsdlError("A launcher or a sweeper takes effect only in a sweep. Add -m.")
    with hydra_session(arguments.flags.get("--config-dir")) as hydra:
        job = Job.of(arguments.command, compose(hydra, overrides, sweep))
        if "--cfg" in arguments.flags:
            print(job.yaml(), end="")
            return 0
        if sweep:
            return run_sweep(hydra, arguments.command, overrides, job)
    job.warn_of_unused([word.lstrip("+").partition("=")[0] for word in arguments.words])
    job.run()
    return 0


@contextmanager
def _messages(prefix: str) -> Iterator[None]:
    class Formatter(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            level = f"{record.levelname.capitalize()}: " if record.levelno >= logging.WARNING else ""
            return prefix + level + super().format(record)

    logger, handler = logging.getLogger("htsdl"), logging.StreamHandler()
    handler.setFormatter(Formatter())
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
