"""The commands and their help. Each is the module of its name in `commands`, with a function `run(job)`."""

from dataclasses import dataclass
from textwrap import fill

from htsdl.pipeline.parts import names

GROUPS = ("clusterer", "forecaster", "adapter", "reconciler", "trainer", "logger")
WIDTH = 100

KEYS = {
    "data": (
        "data.path=FILE        bottom-level rows, or a database's URL with data.query=SQL (the example)\n"
        "data.structure=a/b*c  / nests and * crosses; data.per=COLUMN gives each value its own hierarchy\n"
        "data.time=COLUMN data.target=COLUMN    inferred where that is unambiguous\n"
        "data.covariates=[a,b] prices, flags, numbers or names that are known over the horizon too\n"
        "data.holidays=DE      a country, a subdivision such as DE-BY, or a column of such codes"
    ),
    "model": "model=DIR             a model that `htsdl forecast` saved",
    "imports": "imports=[my_stages]   modules to import first, for a model with stages of your own",
    "base": "base=FILE             forecasts for every node: key columns or unique_id, a date, a column a model",
    "residuals": "residuals=FILE        their past errors, or y beside fitted values; data.path is the history",
    "horizon": "horizon=N             steps to forecast (one season)",
    "quantiles": "quantiles=[0.1,0.9]   the quantile columns ([0.1,0.5,0.9])",
    "overrides": "overrides=FILE        pins, bounds or an edited forecast.xlsx; smooth=true bends earlier dates too",
    "summed": "summed=[W,MS,14]      also write sums by week, month or so many steps, with their own quantiles",
    "explain": "explain=true          also write explanation.csv, with each mean split into its causes",
    "preset": "preset=best           let networks correct the default; end_to_end=crps trains the stages together",
    "windows": "windows=N stride=N    test windows (3), and steps between their origins (the horizon)",
    "compare": "compare=[ols,none]    more reconcilers to score on the same base forecasts",
    "labels": "labels=COLUMN         known labels, against which the clusters are scored",
    "report": "report=false          skip report.html",
    "out": "out=DIR               the results' folder (runs/COMMAND), with format=csv, parquet or xlsx",
}


@dataclass(frozen=True)
class Command:
    """`keys` are the top-level keys that the command uses."""

    summary: str
    example: str
    keys: tuple[str, ...]


_FITTING = ("data", "horizon", "quantiles", "temporal", "seed", "workdir", "preset", "end_to_end", *GROUPS)
_WRITING = ("out", "format")

COMMANDS = {
    "forecast": Command(
        "Fit, forecast every node with quantiles, and save the model",
        "data.path=sales.csv 'data.structure=state/store*dept' horizon=13 out=runs/sales",
        (*_FITTING, "overrides", "smooth", "summed", "explain", "report", *_WRITING),
    ),
    "backtest": Command(
        "Score forecasts from past origins, by level, beside seasonal naive",
        "data.path=sales.csv horizon=13 windows=4 'compare=[bottom_up,ols]'",
        (*_FITTING, "windows", "stride", "compare", "report", *_WRITING),
    ),
    "cluster": Command(
        "Cluster each level, and write the members and the means",
        "data.path=sales.csv data.structure=dept data.per=store",
        ("data", "labels", "seed", "workdir", "clusterer", "trainer", "logger", "report", *_WRITING),
    ),
    "reconcile": Command(
        "Make your own base forecasts add up, by default with mint_shrink",
        "base=forecasts.csv residuals=fitted.csv reconciler=wls_var out=runs/coherent",
        ("base", "residuals", "data", "quantiles", "temporal", "seed", "reconciler", "trainer", *_WRITING),
    ),
    "predict": Command(
        "Forecast from a saved model, without refitting, and review the previous forecast",
        "model=runs/sales/model data.path=newer.csv out=runs/newer",
        (
            "model",
            "imports",
            "data",
            "quantiles",
            "overrides",
            "smooth",
            "summed",
            "explain",
            "trainer",
            "report",
            *_WRITING,
        ),
    ),
}


def overview() -> str:
    commands = "\n".join(f"  {name:<10} {command.summary}" for name, command in COMMANDS.items())
    return f"""\
Coherent forecasts for very many time series that must add up.

Usage: htsdl COMMAND key=value ...

{commands}

  htsdl                    forecast the shipped example
  htsdl COMMAND --help     the command's keys
  htsdl experiment=NAME    one of the papers' experiments; see htsdl experiment --help

  -m, --multirun     sweep over values such as seed=0,1; jobs write into OUT/0, OUT/1, ...
  --config-dir DIR   also look in DIR for configs, such as DIR/experiment/mine.yaml
  --cfg job          print the resolved config and stop
  --version

Example:
  htsdl forecast {COMMANDS["forecast"].example}"""


def command_help(name: str) -> str:
    if name == "experiment":
        usage = "Usage: htsdl experiment=NAME key=value ...\n\nExperiments on real data take data.path=FILE."
        return f"Set our figures beside a paper's.\n\n{usage}\n\n{_group('experiment')}"
    command = COMMANDS[name]
    lines = [f"  {line}" for key in command.keys if key in KEYS for line in KEYS[key].splitlines()]
    lines += [_group(group) for group in GROUPS if group in command.keys]
    if "logger" in command.keys:
        lines.append(_group("callbacks"))
    if "clusterer" in command.keys:
        lines.append("  A stage's options are keys such as trainer.max_steps=500; --cfg job lists them.")
    keys = "\n".join(lines)
    return (
        f"{command.summary}.\n\nUsage: htsdl {name} key=value ...\n{keys}\n\nExample:\n  htsdl {name} {command.example}"
    )


def _group(group: str) -> str:
    return fill(", ".join(names(group)), WIDTH, initial_indent=f"  {group + '=':<22}", subsequent_indent=" " * 24)
