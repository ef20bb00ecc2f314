"""One HTML file that holds its data, its script and Plotly, and may load nothing else."""

from __future__ import annotations

import hashlib
import json
from base64 import b64encode
from collections.abc import Mapping, Sequence
from importlib import resources
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from htsdl import __version__
from htsdl.errors import HtsdlError
from htsdl.report.findings import Findings
from htsdl.report.html.explorer import explorer
from htsdl.report.html.markup import tag
from htsdl.report.html.sections import Sections

MOST_BYTES = 10_000_000
_NODE_BYTES = (3_200_000, 1_600_000, 400_000)
"""What the nodes may take. The later ones are for a page that long keys have pushed past the limit."""
_SERIES = {"forecast": "Forecast", "backtest": "Tests", "cluster": "Series"}


def page(
    findings: Findings, source: str = "", stages: Mapping[str, str] | None = None, warnings: Sequence[str] = ()
) -> bytes:
    """The report of a run on the table `source`, whose `stages` have these names."""
    for budget in _NODE_BYTES:
        if len(html := _page(findings, source, stages or {}, warnings, budget)) < MOST_BYTES:
            break
    return html


def _page(findings: Findings, source: str, stages: Mapping[str, str], warnings: Sequence[str], budget: int) -> bytes:
    sections, later = Sections(findings), {}
    alerts = sections.alerts()
    if findings.review is not None:
        later["Previous forecast"] = sections.since(findings.review)
    if findings.unpinned is not None:
        if drivers := sections.drivers(findings.unpinned):
            later["Drivers"] = drivers
        later["Accuracy"] = sections.accuracy()
        reconciliation = sections.reconciliation(findings.unpinned)
        later |= {"Clusters": sections.clusters(), "Reconciliation": reconciliation}
    else:
        later["Clusters"] = sections.clusters()
    # The explorer comes last, since it must hold the nodes that the other sections name.
    nodes, data = explorer(findings, list(dict.fromkeys(sections.linked)), budget)
    series = {_SERIES[findings.kind]: sections.series(len(nodes))}
    parts = ({"Alerts": alerts} if alerts else {}) | {"What was read": sections.data(source, stages, warnings)}
    parts |= later | series if findings.forecast is None else series | later

    heading, subheading = sections.title()
    anchors = {name: name.removesuffix(" forecast").split()[-1].lower() for name in parts}
    menu = tag("nav", *(tag("a", name, href=f"#{anchor}") for name, anchor in anchors.items()))
    calm = None if alerts or findings.alerts is None else tag("p.calm", "No alerts: no node needs a special look.")
    body = [
        tag("header", tag("div", tag("h1", heading), tag("p", subheading)), menu),
        tag("noscript", "The plots need JavaScript. Open this file in a browser."),
        tag("main", calm, *(tag("section", tag("h2", name), part, id=anchors[name]) for name, part in parts.items())),
        tag("footer", f"Made with htsdl {__version__}"),
    ]
    data["charts"] = [{"traces": chart.traces, "layout": chart.layout} for chart in sections.charts]
    return _document(heading, "\n".join(body), _encoded(data))


def _document(title: str, body: str, data: str) -> bytes:
    own = resources.files("htsdl.report.html")
    scripts = [_plotly(), (own / "page.js").read_text("utf-8")]
    hashes = " ".join(f"'sha256-{b64encode(hashlib.sha256(each.encode()).digest()).decode()}'" for each in scripts)
    # Should any text ever escape as markup, the browser still runs no other script and makes no request.
    policy = f"default-src 'none'; script-src {hashes}; style-src 'unsafe-inline'; img-src data: blob:; base-uri 'none'"
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        tag("title", title),
        f"<style>{(own / 'page.css').read_text('utf-8')}</style>\n</head>\n<body>",
        body,
        f'<script type="application/json" id="payload">{data}</script>',
        *(f"<script>{script}</script>" for script in scripts),
        "</body>\n</html>\n",
    ]
    return "\n".join(lines).encode("utf-8", "replace")


def _plotly() -> str:
    """The bundle in the Python package, found without importing that."""
    if (spec := find_spec("plotly")) is None or spec.origin is None:
        raise HtsdlError("The report needs the plotly package. Run pip install plotly, or set report=false.")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")


def _encoded(data: Any) -> str:
    """JSON in which each array is stored once, in a `pool`: numbers as base64, and dates as a list."""
    pool: dict[str | tuple[str, ...], int] = {}

    def refer(array: np.ndarray) -> dict[str, Any]:
        if array.dtype == object:
            return {"pooled": pool.setdefault(tuple(array), len(pool))}
        # Single precision is enough to draw by, except for counts such as Unix times and for the most extreme units.
        size = np.abs(array[np.isfinite(array)]).max(initial=0.0)
        wide = size > 1e37 or 0 < size < 1e-30 or (array.ndim == 1 and size > 2**24)
        text = b64encode(np.ascontiguousarray(array, "<f8" if wide else "<f4").tobytes()).decode()
        return {"pooled": pool.setdefault(f"{8 if wide else 4}{text}", len(pool))}

    options: dict[str, Any] = {"separators": (",", ":"), "ensure_ascii": False, "allow_nan": False}
    text = json.dumps(data, default=refer, **options)
    return f'{{"data":{text},"pool":{json.dumps(list(pool), **options)}}}'.replace("<", "\\u003c")
