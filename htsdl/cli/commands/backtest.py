"""`htsdl backtest` refits at past origins and scores what followed.

- `backtest.csv`: As `forecast.csv` for each window, with `cutoff` (the last date seen), `actual`, and `mean_NAME` for
    each of `compare`.
- `metrics.csv`, `metrics_by_node.csv`: The scores of `Accuracy` for each method and level, or node.

With `temporal`, `metrics_by_span.csv` has a row for each method and span:

- `skill`: `100 * (1 - MSE / MSE of the base forecasts)`, averaged over nodes.
- `standard_error`: Of that average, from 1,000 bootstrap draws of the nodes. It takes them to be independent.
- `rmse`, `coverage`: Over all nodes; the interval is 80%.
- `unadjusted`: The share of the bottom series' forecasts that equal their base forecasts.
- `coherency_error`, `relative_coherency_error`: Before reconciling: the mean size of a base forecast minus the sum of
    those at span 1 under it, and its share of the base forecasts' size.
"""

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
