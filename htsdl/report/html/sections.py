"""The parts of the page."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from htsdl.data.notes import counted
from htsdl.data.panel import excerpt
from htsdl.pipeline.backtest import BASELINE, OURS
from htsdl.pipeline.explaining.wording import date, number, score, share, steps
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.temporal.forecast import TemporalForecast
from htsdl.report.charts.changes import changes_by_level, weights_chart
from htsdl.report.charts.chart import PALETTE, Chart, node_name, shortened
from htsdl.report.charts.clusters import NO_CLUSTERS, Portrait, portraits
from htsdl.report.charts.levels import accuracy_charts, change_chart, method_name
from htsdl.report.charts.series import level_chart, recent_columns
from htsdl.report.findings import Findings
from htsdl.report.html.markup import Markup, breakable, facts, switch, table, tag
from htsdl.report.html.reasons import alerts_section, drivers_section
from htsdl.report.html.since import since_section
from htsdl.report.review import Review
from htsdl.report.scores import Scores

_LISTED, _MOST_NOTES, _MOST_LEVEL_CHARTS, _LEVEL_VALUES = 8, 40, 24, 100_000
_OPEN_CLUSTERS = 6


@dataclass
class Sections:
    """Writing a section collects the `charts` that it holds and the `linked` nodes that it names."""

    findings: Findings
    charts: list[Chart] = field(default_factory=list)
    linked: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.panel, self.hierarchy = self.findings.panel, self.findings.panel.hierarchy

    def title(self) -> tuple[str, str]:
        """The page's heading, and the line under it."""
        findings, panel = self.findings, self.panel
        target = "" if panel.target == "y" else f" of {shortened(panel.target, 80)}"
        size = f"{self.hierarchy.n_bottom:,} series"
        if findings.forecast is None:
            return f"Clusters{target}", f"{size}, from {date(panel.dates[0])} to {date(panel.dates[-1])}"
        dates, horizon = findings.forecast.dates, steps(len(findings.forecast.dates), panel.calendar)
        if findings.scores is not None and findings.scores.tested:
            origins = findings.scores.origins
            tests = f"{counted(len(origins), 'test')} of {horizon}"
            return f"Backtest{target}", f"{size}, {tests} from {date(panel.dates[origins[0]])} to {date(dates[-1])}"
        return f"Forecast{target}", f"{size}, for the {horizon} from {date(dates[0])} to {date(dates[-1])}"

    def alerts(self) -> Markup | None:
        found = self.findings.alerts
        return alerts_section(found, self._link) if found is not None and len(found) else None

    def since(self, review: Review) -> Markup:
        return since_section(review, self._link)

    def drivers(self, forecast: Forecast) -> Markup | None:
        if (account := forecast.base.account) is None or not account.responses:
            return None
        return drivers_section(account, self.panel, lambda node: self._link(node, level=False))

    def data(self, source: str, stages: Mapping[str, str], warnings: Sequence[str]) -> Markup:
        panel, hierarchy, calendar = self.panel, self.hierarchy, self.panel.calendar
        season = f"a season of {calendar.season}" if calendar.season > 1 else "no season"
        dates = f"{steps(panel.length, calendar)} from {date(panel.dates[0])} to {date(panel.dates[-1])}"
        each = f", a hierarchy for each {hierarchy.per}" if hierarchy.per and len(hierarchy.levels) > 1 else ""
        nodes = f"{counted(hierarchy.n_nodes, 'node')} in {counted(len(hierarchy.levels), 'level')}"
        read = {
            "Source": source,
            "History": f"{dates} (frequency {calendar.freq}, {season})",
            "Structure": f"{hierarchy.n_bottom:,} series by {', '.join(hierarchy.keys) or 'no key'}{each}; {nodes}",
            "Covariates": ", ".join(f"{name} ({each.kind})" for name, each in panel.covariates.items()),
            "Holidays": shortened(", ".join(panel.holidays.codes), 200) if panel.holidays else "",
            "Method": ", ".join(f"{name} {stage}" for stage, name in stages.items()),
        }
        warned = list(dict.fromkeys(warnings))
        notes = [("li.warning", text) for text in warned] + [("li", n) for n in panel.notes if n not in warned]
        items = [tag(kind, shortened(text, 1500)) for kind, text in notes[:_MOST_NOTES]]
        if len(notes) > _MOST_NOTES:
            items.append(tag("li", f"And {len(notes) - _MOST_NOTES:,} more, which the run printed."))
        listed = tag("ul.notes", *items) if items else tag("p.note", "Nothing was inferred or left out.")
        heading = tag("h3", f"{counted(len(warned), 'warning')}, and what was inferred" if warned else "Inferred")
        return tag("div.columns", facts({k: v for k, v in read.items() if v}), tag("div", heading, listed))

    def series(self, shown: int) -> Markup:
        """The headline figures and the explorer, which the script fills with the `shown` nodes."""
        count, outlook = self.hierarchy.n_nodes, self.findings.outlook()
        cut = (
            f"To stay small, this page holds {shown:,} of the {count:,} nodes: the upper levels, the largest nodes of "
            "each lower one, and those that it names. The tables beside it hold them all."
        )
        search = tag("input", type="search", id="search", placeholder=f"Search {shown:,} nodes", aria_label="Search")
        side = tag("div.side", search, tag("div", id="splits"), tag("div", id="nodes"), tag("p.note", id="rest"))
        head = tag("div.head", tag("div", tag("nav", id="trail"), tag("h3", id="name")), tag("div", id="controls"))
        heading = tag("h3", "Why: the parts of this forecast, on average and by date")
        why = tag("div", heading, tag("dl", id="parts"), tag("div", id="causes"), id="why", hidden="")
        view = tag("div.view", head, tag("ul.notes", id="flags"), tag("div", id="plot"), tag("dl", id="facts"), why)
        columns = min(recent_columns(outlook), 500)
        values = len(PALETTE) * (columns + sum(len(window.dates) for window in outlook.windows))
        levels = range(min(len(self.hierarchy.levels), _MOST_LEVEL_CHARTS, _LEVEL_VALUES // values))
        which = (
            "each level" if len(levels) == len(self.hierarchy.levels) else f"the first {counted(len(levels), 'level')}"
        )
        panels = [self._figure(level_chart(outlook, level, self.findings.sizes, columns)) for level in levels]
        return tag(
            "div",
            self._tiles(),
            tag("div.explorer.card", view, side, id="explorer"),
            tag("p.note", cut, id="cut") if shown < count else None,
            tag("details", tag("summary", f"A panel for {which}"), tag("div.pair", *panels)) if panels else None,
        )

    def accuracy(self) -> Markup:
        if (scores := self.findings.scores) is None:
            return tag("p.note", "There are no earlier forecasts to score here. Run htsdl backtest to test this one.")
        windows = f"{counted(len(scores.origins), 'window')} from {date(self.panel.dates[scores.origins[0]])} on"
        lead = f"The model was fitted again before each of {windows}, and saw nothing of what followed."
        if scores.unseen and not scores.tested:
            lead = (
                f"These figures are out of sample: the forecasts and intervals for {windows} were each made from "
                "the values and errors before them. “htsdl backtest” goes further, and fits everything again."
            )
        elif not scores.tested:
            lead = (
                f"These are the model’s own forecasts for {windows}. Each starts from earlier values only, but the "
                "model’s parameters may have been fitted on these same dates, so the figures are in-sample "
                "and flatter it. The clean test is the command “htsdl backtest”."
            )
        columns = {"wape": ("WAPE", share), "rmsse": ("RMSSE", score), "scaled_crps": ("CRPS", score)}
        columns = {name: each for name, each in columns.items() if name in scores.by_level}
        columns["coverage"] = "Coverage", share
        names = [*(breakable(level.name) for level in self.hierarchy.levels), "Mean of the levels"]
        header, cells = ["Level", "Nodes"], [names, [f"{count:,}" for count in scores.levels("nodes")]]
        for name, (label, form) in columns.items():
            header += [label, tag("span.naive", "naive")]
            cells.append([form(value) for value in scores.levels(name)])
            cells.append([tag("span.naive", form(value)) for value in scores.levels(name, BASELINE)])
        key = (
            "Seasonal naive repeats the last season. WAPE is the absolute error over the actuals. RMSSE is a node’s "
            "root mean squared error over seasonal naive’s in its history. Lower is better; coverage should be near "
            "80%, and is higher where most values are zero."
        )
        methods = [
            [method_name(m), *(f(scores.levels(n, m)[-1]) for n, (_, f) in columns.items())] for m in scores.methods
        ]
        return tag(
            "div",
            tag("p.lead" if scores.unseen else "p.lead.caveat", lead),
            tag("div.pair", *map(self._figure, accuracy_charts(scores, self.hierarchy))),
            tag("div.card", table(header, zip(*cells), total=True), tag("p.note", key)),
            _card(
                "Methods, as means of the levels", table(["Method", *(label for label, _ in columns.values())], methods)
            )
            if len(methods) > 2
            else None,
            None if scores.by_span is None else _spans(scores.by_span),
            self._worst(scores),
        )

    def clusters(self) -> Markup:
        findings, levels, found = self.findings, self.hierarchy.levels, portraits(self.findings)
        if not found:
            return tag("p.note", NO_CLUSTERS)
        panels = {}
        # The finest level opens first, so its nodes have the first claim on the explorer.
        for index, drawn in reversed(found.items()):
            level, rest = levels[index], len(levels[index]) - sum(portrait.size for portrait in drawn)
            cards = [self._cluster(portrait) for portrait in drawn]
            first, others = tag("div.clusters", *cards[:_OPEN_CLUSTERS]), cards[_OPEN_CLUSTERS:]
            more = tag("details", tag("summary", counted(len(others), "smaller cluster")), tag("div.clusters", *others))
            left_out = tag("p.note", f"Smaller clusters with {counted(rest, 'node')} are not drawn.") if rest else None
            panels[f"{level.name} ({counted(len(level), 'node')})"] = tag(
                "div", first, more if others else None, left_out
            )
        lead = (
            "Series of a like shape share a cluster. The blue line is its mean, over a sample of its members in grey, "
            "each divided by its own size. The words are those that its members carry unusually often."
        )
        quality = None
        if findings.cluster_scores is not None:
            frame = findings.cluster_scores
            header = [name.upper() if len(name) == 3 else name.capitalize() for name in frame]
            rows = [[breakable(r[0]), *map(number, r[1:3]), *map(score, r[3:])] for r in frame.itertuples(index=False)]
            note = "The silhouette runs from -1 to 1, and is higher where clusters lie further apart."
            quality = tag("div.card", table(header, rows), tag("p.note", note))
        return tag("div", tag("p.lead", lead), switch("Level", panels), quality)

    def reconciliation(self, forecast: Forecast) -> Markup:
        hierarchy, changes = self.hierarchy, changes_by_level(forecast)
        upper = changes.iloc[:-1].fillna(0.0)
        lead = "Reconciliation moves the forecasts so that they add up."
        if len(upper):
            after = upper["gap_after"].max()
            lead = (
                "Forecasts made level by level do not add up: here a level missed the sums of its bottom series by "
                f"up to {share(upper['gap'].max())}. "
                + (
                    "After reconciliation they agree."
                    if after < 1e-8
                    else f"They still differ by up to {share(after)}."
                )
            )
        if isinstance(forecast, TemporalForecast):
            lead += f" The changes include those along time. {forecast.summary()}"
        if self.findings.kind == "backtest":
            lead += " This is the last window."
        base, mean = (each.mean(1).numpy(force=True) for each in (forecast.base.mean, forecast.mean))
        moved = np.abs(mean - base)
        rows = [
            [
                self._link(n),
                number(base[n]),
                number(mean[n]),
                share((mean[n] - base[n]) / (abs(base[n]) or np.nan), "+"),
            ]
            for n in _top(np.where(moved > 1e-9 * np.abs(base), moved, np.nan))
        ]
        most = table(["Node", "Before", "After", "Change"], rows) if rows else tag("p.note", "Nothing was moved.")
        pair = self._figure(change_chart(changes, hierarchy)), _card("Moved most, on average over the horizon", most)
        weights = weights_chart(forecast)
        note = "A row shows how one node’s forecast is mixed from all unreconciled ones: blue adds, orange subtracts."
        return tag("div", tag("p.lead", lead), tag("div.pair", *pair), self._figure(weights, note) if weights else None)

    def _tiles(self) -> Markup:
        findings, panel, tiles = self.findings, self.panel, []
        forecast, scores = findings.forecast, findings.scores
        if forecast is not None and findings.kind == "forecast":
            top, count = self.hierarchy.levels[0], min(len(forecast.dates), panel.length)
            mean, before = (
                forecast.mean[top.nodes].mean(1),
                excerpt(panel, columns=slice(-count, None))[top.nodes].nanmean(1),
            )
            unit = steps(1, panel.calendar).removeprefix("1 ")
            pinned = ", with overrides" if forecast is not findings.unpinned else ""
            tiles.append((number(float(mean.sum())), f"forecast per {unit}, over all series{pinned}"))
            change = float((mean - before).nansum() / before.nansum().abs())
            tiles.append((share(change, "+"), f"against the last {steps(count, panel.calendar)}"))
        if scores is not None:
            caveat = (
                "" if scores.tested else ", out of sample" if scores.unseen else ", in\N{NON-BREAKING HYPHEN}sample"
            )
            if scores.unseen:
                for index in dict.fromkeys((0, len(self.hierarchy.levels) - 1)):
                    name = "the bottom series" if index else shortened(self.hierarchy.levels[0].name, 40)
                    naive = share(scores.levels("wape", BASELINE)[index])
                    tiles.append((share(scores.levels("wape")[index]), f"error for {name}; seasonal naive has {naive}"))
            gain = 1 - scores.levels("rmsse")[-1] / (scores.levels("rmsse", BASELINE)[-1] or np.nan)
            tiles.append(
                (share(abs(gain)), f"{'more' if gain < 0 else 'less'} error (RMSSE) than seasonal naive{caveat}")
            )
            tiles.append((share(scores.levels("coverage")[-1]), f"of actuals inside the 80% interval{caveat}"))
        return tag("div.tiles", *(tag("div.card", tag("strong", value), tag("span", text)) for value, text in tiles))

    def _worst(self, scores: Scores) -> Markup:
        def card(title: str, name: str, label: str, first: int) -> Markup:
            ours, naive = scores.nodes(name), scores.nodes(name, BASELINE)
            # A node that only repeats a finer one is left out.
            repeated = (
                pd.DataFrame({"ours": ours, "size": self.findings.sizes}).round({"ours": 6}).duplicated(keep="last")
            )
            nodes = first + _top(np.where((ours > 0) & (first > 0 or ~repeated), ours, np.nan)[first:])
            rows = [[self._link(n, not first), number(ours[n]), tag("span.naive", number(naive[n]))] for n in nodes]
            listed = table(["Node", label, tag("span.naive", "naive")], rows)
            return _card(title, listed if rows else tag("p.note", "No node has an error."))

        largest = card(
            "Forecast worst: the largest errors of bottom series", "mae", "Mean error", self.hierarchy.n_upper
        )
        return tag(
            "div.pair", largest, card("Forecast worst: against the node’s own history", "rmsse", "RMSSE", 0), id="worst"
        )

    def _cluster(self, portrait: Portrait) -> Markup:
        size = f"{counted(portrait.size, 'node')} · {share(portrait.share)} of volume"
        words, before = [], ""
        for word in portrait.words:
            # A code such as `dept=12` shows its column's name only where that changes.
            column, _, text = word["word"].rpartition("=")
            prefix = tag("i", f"{shortened(column, 24)} ") if column and column != before else None
            weight, before = round(3 * word["score"] / portrait.words[0]["score"]), column
            title = f"{share(word['share'])} of this cluster, {share(word['level_share'])} of the level"
            words.append(tag(f"span.weight{weight}", prefix, shortened(text, 32), title=title))
        return tag(
            "div.card.cluster",
            tag("div.head", tag("h3", f"Cluster {portrait.cluster}"), tag("span.note", size)),
            self._chart(portrait.chart),
            tag("p.words", *words) if words else tag("p.words.note", "No word marks it."),
            tag("p.note.largest", "Largest:", *(self._link(node, level=False) for node in portrait.largest)),
        )

    def _figure(self, chart: Chart, note: str | None = None) -> Markup:
        return _card(chart.title, self._chart(chart), note and tag("p.note", note))

    def _chart(self, chart: Chart) -> Markup:
        self.charts.append(chart)
        height = f"height:{chart.layout['height']}px"
        return tag("div.chart", data_chart=len(self.charts) - 1, style=height, role="img", aria_label=chart.title)

    def _link(self, node: int, level: bool = True) -> Markup:
        self.linked.append(int(node))
        own = self.hierarchy.levels[self.hierarchy.level_of[node]]
        link = tag("a", node_name(self.hierarchy, node), href="#explorer", data_node=node)
        return tag("span", link, tag("small", breakable(own.name))) if level and own.keys else link


def _card(title: str, *children: str | None) -> Markup:
    return tag("div.card", tag("h3", title), *children)


def _spans(by_span: pd.DataFrame) -> Markup:
    rows = [
        [f"{row.span:,}", number(row.rmse), share(row.skill / 100, "+"), share(row.coverage)]
        for row in by_span[by_span["method"] == OURS].itertuples()
    ]
    note = tag("p.note", "Skill is the fall in squared error that reconciliation brings, averaged over nodes.")
    return _card("By span", table(["Span", "RMSE", "Skill", "Coverage"], rows), note)


def _top(values: np.ndarray) -> np.ndarray:
    """The positions of the largest values that are not NaN."""
    order = np.argsort(-values, kind="stable")[:_LISTED]
    return order[~np.isnan(values[order])]
