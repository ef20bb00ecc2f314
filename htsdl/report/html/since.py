"""The section on the previous forecast."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from htsdl.pipeline.explaining.wording import date, number, share
from htsdl.report.html.markup import Markup, breakable, table, tag
from htsdl.report.review import Review

_LISTED = 8


def since_section(review: Review, link: Callable[[int], Markup]) -> Markup:
    def between(cells: np.ndarray) -> str:
        first, last = review.dates[cells.any(0)][[0, -1]]
        return f"on {date(first)}" if first == last else f"from {date(first)} to {date(last)}"

    def card(title: str, rows: pd.DataFrame, header: list[str], names: list[str]) -> Markup:
        cells = [
            [link(node), number(before), number(after), share((after - before) / (abs(before) or np.nan), "+")]
            for node, before, after in rows[names][:_LISTED].itertuples()
        ]
        return tag("div.card", tag("h3", title), table(["Node", *header], cells) if cells else tag("p.note", "None."))

    def both(rows: pd.DataFrame, title: str, header: list[str], names: list[str]) -> Markup:
        bottom = rows.index >= review.hierarchy.n_upper
        # Of the nodes that only repeat one another, the finest stands for all.
        distinct = ~rows[names].sort_index().round(9).duplicated(keep="last")[rows.index]
        parts = {"sums": rows[~bottom & distinct], "bottom series": rows[bottom]}
        return tag("div.pair", *(card(f"{title}: {k}", each, header, names) for k, each in parts.items() if len(each)))

    parts = [tag("p.lead", f"The previous forecast is {review.source}, from {date(review.dates[0])} on.")]
    if review.scored.any():
        levels, nodes = review.accuracy_by_level(), review.accuracy()
        rows = [[breakable(row.level), share(row.wape), share(row.coverage)] for row in levels.itertuples()]
        header = ["Level", "Error (WAPE)", "Inside the 80% interval"]
        parts.append(tag("div.card", tag("h3", f"How it did {between(review.scored)}"), table(header, rows)))
        nodes = nodes[nodes["error"] != 0].sort_values("error", key=np.abs, ascending=False, kind="stable")
        parts.append(both(nodes, "Missed most", ["Forecast", "Actual", "Difference"], ["forecast", "actual"]))
    if review.shared.any():
        moved = review.changes().query("change != 0")
        lead = f"Both forecasts cover the dates {between(review.shared)}." + " Nothing has moved." * moved.empty
        parts += [tag("p.lead", lead), both(moved, "Moved most", ["Before", "Now", "Change"], ["previous", "mean"])]
    else:
        parts.append(tag("p.note", "The two forecasts share no date, so there are no changes to show."))
    return tag("div.stack", *parts)
