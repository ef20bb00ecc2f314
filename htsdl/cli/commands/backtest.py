"""`htsdl backtest`."""

import pandas as pd

from htsdl.cli.job import Job, Outcome
from htsdl.cli.reporting import report
from htsdl.cli.summary import show, what_was_read
from htsdl.pipeline.backtest import BASELINE, OURS, backtest
from htsdl.report.findings import Findings

SCORES = ["rmsse", "mase", "wape", "scaled_crps", "coverage"]


def run(job: Job) -> Outcome:
    pipeline, panel = job.prepare()
    job.check_sheet(panel, pipeline.horizon, pipeline.temporal)
    result = backtest(pipeline, panel, *(job.config[key] for key in ("windows", "stride", "compare", "quantiles")))
    overall = result.by_level.groupby("method", sort=False).tail(1).set_index("method")[SCORES]
    first = panel.dates[[result.origins[0]]].astype(str)[0]
    spans = {} if result.by_span is None else {"metrics_by_span": result.by_span}
    return Outcome(
        tables={"metrics": result.by_level, "metrics_by_node": result.by_node, "backtest": result.forecasts, **spans},
        files=report(job, lambda: Findings.of_backtest(result)),
        lines=[
            what_was_read(panel),
            f"Tested {len(result.origins)} window(s) of {pipeline.horizon} steps from {first}, with 80% intervals.",
            show(_beside_naive(result.by_level)),
            "",
            show(overall.reset_index()),
            *(f"\nSkill against the base forecasts, in percent:\n{show(table)}" for table in spans.values()),
        ],
        scores=overall.loc[OURS].to_dict(),
    )


def _beside_naive(by_level: pd.DataFrame) -> pd.DataFrame:
    ours, naive = (by_level[by_level["method"] == method].iloc[:-1] for method in (OURS, BASELINE))
    return ours[["level", "nodes", *SCORES]].assign(**{f"{BASELINE} rmsse": naive["rmsse"].to_numpy()})
