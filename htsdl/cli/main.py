"""The `htsdl` command: its words and flags, and what they start."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field

from htsdl import __version__
from htsdl.cli.messages import guarded
from htsdl.cli.usage import COMMANDS, command_help, overview
from htsdl.data.files.credentials import held, holding, is_url
from htsdl.errors import HtsdlError, choices
from htsdl.runtime.memory import pause_collecting, reduce_page_faults, resume_collecting

_FLAGS = {"-h": "--help", "-m": "--multirun", "-cd": "--config-dir", "-c": "--cfg", "-V": "--version"}


@dataclass
class Arguments:
    command: str | None = None
    words: list[str] = field(default_factory=list)
    flags: dict[str, str] = field(default_factory=dict)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    with holding():
        words = [word if "data.query=" in word else held(word) for word in (sys.argv[1:] if argv is None else argv)]
        if argv is None:
            reduce_page_faults()
            pause_collecting()
            sys.argv[1:] = words  # which loggers such as wandb record
        try:
            return guarded(lambda: _dispatch(_parse(words)))
        finally:
            resume_collecting()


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
    from htsdl.cli.overrides import spell, translate, with_out
    from htsdl.cli.sweep import run_sweep

    sweep = "--multirun" in arguments.flags
    overrides = [translate(word, sweep) for word in with_out(arguments.words, sweep)]
    if not sweep and any(word.startswith(("hydra/launcher", "hydra/sweeper")) for word in overrides):
        raise HtsdlError("A launcher or a sweeper takes effect only in a sweep. Add -m.")
    named = {word.partition("=")[0] for word in overrides}
    if arguments.command == "reconcile" and not named & {"reconciler", "experiment"}:
        # Forecasts made elsewhere get the textbook method, here as in `htsdl.reconcile`.
        overrides.insert(0, "reconciler=mint_shrink")
    with hydra_session(arguments.flags.get("--config-dir")) as hydra:
        job = Job.of(arguments.command, compose(hydra, overrides, sweep))
        if "--cfg" in arguments.flags:
            print(job.yaml(), end="")
            return 0
        if sweep:
            resume_collecting()
            # Hydra saves the config, where a user's own file may have put a URL with its password.
            given = {word.lstrip("+").partition("=")[0] for word in overrides}
            overrides += [f"++{k}={spell(path)}" for k, path in job.sources.items() if is_url(path) and k not in given]
            return run_sweep(hydra, arguments.command, overrides, job)
    job.warn_of_unused([word.lstrip("+").partition("=")[0] for word in arguments.words])
    job.run()
    return 0
