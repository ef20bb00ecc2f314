"""The commands' reports, in a browser where there is one."""

import json
import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import htsdl
from htsdl.cli.main import main
from htsdl.data.calendar import Calendar
from htsdl.data.panel import Panel
from htsdl.hierarchy.formula import parse_structure
from htsdl.pipeline.parts import build
from htsdl.report.findings import Findings
from htsdl.report.html.explorer import choose_nodes
from htsdl.report.html.page import page
from htsdl.report.scores import _replayed

KEYS = ["data.structure=region/store*dept", "data.time=date", "clusterer.min_nodes=12", "clusterer.n_clusters=2"]
QUICK = {"clusterer": "none", "forecaster": "seasonal_naive", "adapter": "mix", "reconciler": "bottom_up"}
DRAWN = "Object.fromEntries(document.getElementById('plot').data.map((trace) => [trace.meta, [...trace.y]]))"
UNDRAWN = "[...document.querySelectorAll('.chart')].filter((c) => c.offsetWidth && !c.querySelector('svg')).length"


def run(folder, table, command, *words):
    table.to_csv(folder / "sales.csv", index=False)
    assert main([command, f"data.path={folder / 'sales.csv'}", f"out={folder / 'out'}", *words]) == 0
    return folder / "out"


def visible(path):
    """The page without its scripts."""
    html = Path(path).read_text("utf-8")
    return html[html.index("<body>") : html.index("<script")]


def check(browser):
    browser.draw_all()
    assert browser.run(UNDRAWN) == 0
    assert not re.search(r"\b(nan|NaN|undefined|inf|null|None)\b", browser.run("document.body.innerText"))
    assert not browser.faults


@pytest.fixture(scope="module")
def out(tmp_path_factory, sales):
    return run(tmp_path_factory.mktemp("forecast"), sales, "forecast", *KEYS, "horizon=7")


def test_search_and_drill_down_draw_the_numbers_of_the_table(browser, out, sales):
    def is_drawn(node, history):
        rows, drawn = pd.read_csv(out / "forecast.csv").set_index("unique_id").loc[node], browser.run(DRAWN)
        for name, column in {"mean0": "mean", "low0": "q0.1", "high0": "q0.9"}.items():
            np.testing.assert_allclose(drawn[name], rows[column], rtol=1e-6)
        expected = history.groupby("date")["units"].sum()[-len(drawn["history"]) :]
        np.testing.assert_allclose(drawn["history"], expected, rtol=1e-6)
        return len(drawn["history"])

    browser.open(out / "report.html")
    assert browser.texts("h2") == ["What was read", "Forecast", "Accuracy", "Clusters", "Reconciliation"]
    assert is_drawn("total", sales) == 35
    assert browser.texts("#splits button") == ["By region", "By dept"]
    browser.click("#nodes button", "south")
    browser.click("#splits button", "By dept")
    browser.click("#nodes button", "toys")
    assert browser.texts("#nodes button > :first-child") == ["s1", "s2"]
    browser.click("#nodes button", "s2")
    browser.click("#controls button", "Longer")
    assert is_drawn("south/s2/toys", sales.query("store == 's2' and dept == 'toys'")) == 84
    browser.click("#trail button", "south")
    is_drawn("south", sales.query("region == 'south'"))

    browser.search("FOOD n2")
    assert len(browser.texts("#nodes button")) == 1
    browser.click("#nodes button", "north")
    assert browser.texts("#trail button") == ["Total", "north", "n2"]
    is_drawn("north/n2/food", sales.query("store == 'n2' and dept == 'food'"))
    browser.search("nowhere")
    assert browser.texts("#rest") == ["No node on this page matches."]

    worst = browser.texts("#worst a")[0]
    browser.click("#worst a", worst)
    assert browser.texts("#name") == [worst]
    check(browser)
    assert browser.run("document.querySelectorAll('#reconciliation .heatmaplayer image').length") == 1


def test_the_page_opens_with_alerts_and_says_why(browser, out, sales, tmp_path):
    assert "No alerts" in visible(out / "report.html")
    rng, tag = np.random.default_rng(0), "<b>Fair</b>"
    table = sales[(sales["store"] != "s2") | (sales["date"] > "2024-03-08")].copy()
    table["price"], table["<i>"] = rng.choice([1.0, 0.8], len(table)), np.where(table["date"].dt.day % 10 == 0, tag, "")
    table["units"] *= (
        table["price"] ** -2 * np.where(table["<i>"] == tag, 1.5, 1) * np.where(table["date"] > "2024-03-17", np.nan, 1)
    )
    out = run(tmp_path, table, "forecast", *KEYS, "horizon=7", "data.covariates=[price,<i>]", "explain=true")
    browser.open(out / "report.html", width=360)
    assert browser.texts("h2")[:4] == ["Alerts", "What was read", "Forecast", "Drivers"]
    assert browser.texts("#alerts a") == ["south · s2"]
    browser.click("#alerts a", "south")
    assert browser.texts("#flags li")[0].startswith("New: All its 3 series are new")

    rows = pd.read_csv(out / "explanation.csv").set_index("unique_id").loc["south/s2"]
    names, drawn = browser.texts("#parts dt"), browser.run("byId('causes').data.map((trace) => [...trace.y])")
    assert {"baseline", "season", "price", "<i>"} <= set(names)
    np.testing.assert_allclose(np.transpose(drawn), rows[names], rtol=1e-6)
    np.testing.assert_allclose(np.sum(drawn, 0), rows["mean"], rtol=1e-5)

    price, fair = pd.read_csv(out / "effects.csv").query("unique_id == 'total'").sort_values("kind")["effect"]
    assert browser.texts("#drivers h3") == ["price", "<i>"] and tag in browser.texts("#drivers li")[1]
    assert browser.texts("#drivers strong") == [f"{0.9**price - 1:+.1%}", f"{fair:+.1%}"]
    check(browser)
    assert browser.run("[document.documentElement.scrollWidth, document.querySelectorAll('b').length]") == [360, 0]


def test_weeks_and_months_are_drawn_and_downloaded(browser, sales, tmp_path):
    out = run(tmp_path, sales[sales["date"] < "2024-03-21"], "forecast", *KEYS, "horizon=14", "summed=[W,MS]")
    browser.open(out / "report.html")
    browser.click("#nodes button", "south")
    history = sales.query("region == 'south'").set_index("date")["units"]
    for name, by, count in (("Weeks", "W", 11), ("Months", "MS", 2)):
        browser.click("#controls button", name)
        rows, drawn = pd.read_csv(out / f"forecast_{by}.csv").query("unique_id == 'south'"), browser.run(DRAWN)
        np.testing.assert_allclose([drawn["mean0"], drawn["high0"]], rows[["mean", "q0.9"]].T, rtol=1e-6)
        np.testing.assert_allclose(drawn["history"], history.resample(by).sum()[:count], rtol=1e-6)
    browser.call("Page.setDownloadBehavior", behavior="allow", downloadPath=str(tmp_path))
    browser.click("#controls button", "Download")
    while not any(event["state"] == "completed" for event in browser.seen("Page.downloadProgress")):
        browser.receive()
    saved = pd.read_csv(tmp_path / "south-Months.csv")
    assert list(saved["ds"]) == ["2024-01-01", "2024-02-01", "2024-03-01"] and set(saved["node"]) == {"south"}
    np.testing.assert_allclose(saved["actual"].fillna(saved["mean"]), drawn["history"] + drawn["mean0"], rtol=1e-6)
    check(browser)


def test_the_reports_accuracy_draws_on_nothing_from_its_window(sales):
    prices = np.random.default_rng(1).choice([1.0, 0.8], len(sales))
    table = sales.assign(price=prices, units=(sales["units"] / prices).where(sales["date"] < "2024-03-18"))
    replays = []
    for factor in (1, np.random.default_rng(2).uniform(0.7, 1.3, len(table))):
        changed = table.assign(units=table["units"] * np.where(table["date"] >= "2024-03-10", factor, 1))
        panel = htsdl.read(changed, "region/store*dept", "date", "units", covariates=["price"])
        model = htsdl.Pipeline(7, reconciler="wls_struct").fit(panel)
        origin = max(each for each in model.predict().base.past.origins if each <= 69)
        reconcilers = model.reconciler, build("reconciler", "mint_robust")
        replays.append([_replayed(model.predict().distribution, panel.values, origin, each) for each in reconcilers])
    torch.testing.assert_close(replays[0][0][0], replays[1][0][0])
    # The earlier one-step residuals, which weigh the nodes and shape the errors, come from the whole fit.
    torch.testing.assert_close(*replays, rtol=2e-3, atol=0)


def test_a_phone_needs_no_sideways_scrolling(browser, out):
    browser.open(out / "report.html", width=360)
    check(browser)
    assert browser.run("document.documentElement.scrollWidth") == 360


def test_users_text_is_only_displayed(browser, sales, tmp_path):
    image = "<img src=x onerror=window.ran=1>"
    names = {
        "n1": image,
        "n2": "</script><script>window.ran=1</script>",
        "s1": '<a href="x">$a$</a>',
        "s2": "%{y} &lt;",
    }
    table = sales.assign(store=sales["store"].map(names), dept=sales["dept"].replace("toys", "<b>1</b><!--"))
    table = table.rename(columns={"units": "<svg onload=ran>", "store": "<i>"})
    out = run(tmp_path, table, "forecast", "data.structure=[[<i>],[dept],[<i>,dept]]", *KEYS[1:], "horizon=7")
    browser.open(out / "report.html")
    assert browser.texts("h1") == ["Forecast of <svg onload=ran>"]
    assert browser.texts("#nodes button > :first-child") == list(names.values())
    browser.search(image)
    browser.click("#nodes button", image)
    assert browser.texts("#name") == [image]
    check(browser)
    assert set(names.values()) - {names["n2"], names["s1"]} <= set(browser.texts(".legendtext"))
    assert browser.run("window.ran") is None
    assert browser.run("document.querySelectorAll('img, b, svg a, [onerror], [onload]').length") == 0
    assert browser.run("document.scripts.length") == 3


def test_a_backtest_with_spans_draws_each_window(browser, sales, tmp_path):
    words = ["horizon=14", "windows=2", "temporal=[1,7]", "compare=[bottom_up]"]
    out = run(tmp_path, sales, "backtest", *KEYS, *words)
    table, metrics = pd.read_csv(out / "backtest.csv").query("unique_id == 'total'"), pd.read_csv(out / "metrics.csv")
    browser.open(out / "report.html")
    for span, name in ((1, "1 day"), (7, "7 days")):
        browser.click("#controls button", name)
        drawn, rows = browser.run(DRAWN), table[table["span"] == span]
        np.testing.assert_allclose(drawn["mean0"] + drawn["mean1"], rows["mean"], rtol=1e-6)
        np.testing.assert_allclose(drawn["low0"] + drawn["low1"], rows["q0.1"], rtol=1e-6)
        np.testing.assert_allclose(drawn["history"][-len(rows) :], rows["actual"], rtol=1e-6)
    wape = metrics.query("level == 'total'").set_index("method")["wape"]
    assert browser.texts(".total td")[2:4] == [f"{wape[method]:.1%}" for method in ("htsdl", "seasonal_naive")]
    assert "in-sample" not in visible(out / "report.html")
    check(browser)


def test_clusters_of_many_hierarchies_show_sizes_and_words(browser, sales, tmp_path):
    out = run(tmp_path, sales.drop(columns="region"), "cluster", "data.structure=dept", "data.per=store", *KEYS[1:])
    browser.open(out / "report.html")
    assert [text.split(" ·")[0] for text in browser.texts(".cluster .head .note")] == ["8 nodes", "4 nodes"]
    assert browser.texts(".cluster .words")[1] == "toys"
    assert browser.texts("#nodes button > :first-child") == ["n1", "n2", "s1", "s2"]
    browser.click("#nodes button", "s1")
    browser.click("#nodes button", "food")
    assert browser.texts("#trail button") == ["All", "s1"]
    check(browser)


def test_warnings_and_guesses_come_first(sales, tmp_path):
    out = run(tmp_path, sales.drop(index=[5, 6]), "forecast", *KEYS, "horizon=10", "temporal=[1,7]", "quantiles=[]")
    first, rest = visible(out / "report.html").split("</section>", 1)
    assert re.search(r'class="warning">A horizon of 10 ends inside a cycle', first)
    assert "2 absent rows" in first and "sales.csv" in first and "mint_robust reconciler" in first
    assert "out of sample" in rest and str(tmp_path) not in first


def test_report_false_skips_it_and_a_failing_report_costs_no_results(sales, tmp_path, monkeypatch, capsys):
    words = [*KEYS[:2], *(f"{stage}={name}" for stage, name in QUICK.items())]
    assert (run(tmp_path, sales, "forecast", *words) / "report.html").exists()
    assert not (run(tmp_path, sales, "forecast", *words, "report=false") / "report.html").exists()
    assert main(["forecast", "report=maybe", f"out={tmp_path / 'out'}"]) == 1
    assert "report must be true or false" in capsys.readouterr().err

    monkeypatch.setattr("htsdl.cli.reporting.page", lambda *_: 1 / 0)
    out = run(tmp_path, sales, "forecast", *words)
    assert (out / "forecast.csv").exists() and not (out / "report.html").exists()
    assert "The report failed" in capsys.readouterr().err
    assert not logging.getLogger("htsdl").handlers


def test_overrides_are_drawn_but_not_taken_for_reconciliation(sales, tmp_path):
    (tmp_path / "pins.csv").write_text("unique_id,date,value\ntotal,2024-03-25,70000\n")
    out = run(tmp_path, sales, "forecast", *KEYS, "horizon=1", f"overrides={tmp_path / 'pins.csv'}")
    above, below = visible(out / "report.html").split('id="accuracy"')
    assert "<strong>70,000</strong>" in above and "70,000" not in below and "WAPE" in below


def odd_tables():
    noise = np.random.default_rng(0).normal(size=60)
    days = pd.DataFrame({"key": np.repeat(["a", "b"], 30), "ds": np.tile(pd.date_range("2024-01-01", periods=30), 2)})
    hours = np.tile(pd.date_range("2024-03-30 12:00", periods=30, freq="h", tz="Europe/Berlin"), 2)
    yield days.assign(y=0.0), {}, {}
    yield days.assign(y=1e40 * noise, ds=np.tile(np.arange(30), 2)), {}, {}
    yield days.assign(y=np.where(np.arange(60) > 40, np.nan, noise), ds=hours), {}, {"reconciler": "none"}
    yield days.assign(y=noise), {"structure": [], "per": "key"}, {}
    yield days.assign(y=noise).groupby("key").head(2), {"freq": "D"}, {}
    yield days.assign(y=noise), {}, {"reconciler": "kalman"}
    yield days.assign(y=noise).iloc[:30].drop(columns="key"), {"structure": []}, {}


@pytest.mark.parametrize(("table", "reading", "stages"), list(odd_tables()))
def test_odd_data_makes_a_sound_page(browser, tmp_path, table, reading, stages):
    panel = htsdl.read(table, **{"structure": "key", "time": "ds", "target": "y", **reading})
    forecast = htsdl.Pipeline(3, **QUICK | stages).fit(panel).predict()
    (tmp_path / "report.html").write_bytes(page(Findings.of_forecast(forecast)))
    browser.open(tmp_path / "report.html")
    np.testing.assert_allclose(browser.run(DRAWN)["mean0"], forecast.mean[int(browser.run("state.path[0]"))], rtol=1e-6)
    check(browser)


def test_a_page_of_m5s_size_stays_under_ten_megabytes_and_says_what_it_left_out(tmp_path):
    store, item = np.divmod(np.arange(30490), 3049)
    keys = {"state": store % 3, "store": store, "cat": item % 7 % 3, "dept": item % 7, "item": item}
    keys = pd.DataFrame(keys).astype(str).assign(item=lambda frame: "<" * 100 + frame["item"])
    hierarchy = htsdl.Hierarchy.from_keys(keys, parse_structure("state/store*cat/dept/item", 64))
    bottom = torch.rand(30490, 21, generator=torch.Generator().manual_seed(0)) * torch.arange(30490)[:, None]
    panel = Panel.from_bottom(hierarchy, Calendar("2024-01-01", "D", 7, (7,)), bottom)
    findings = Findings("cluster", panel)
    html = page(findings).decode()
    assert len(html.encode()) < 10_000_000
    shown = json.loads(re.search(r'id="payload">(.*?)</script>', html)[1])["data"]["ids"]
    assert f"holds {len(shown):,} of the 42,840 nodes" in html
    upper = {node for level in hierarchy.levels if len(level) < 100 for node in range(level.start, level.stop)}
    assert upper | {hierarchy.n_upper + findings.sizes[hierarchy.n_upper :].argmax()} <= set(shown)


@given(st.integers(0, 999), st.integers(1, 60), st.sampled_from([("a/b*c", None), ("a*b*c", None), ("b*c", "a")]))
def test_every_chosen_node_can_be_reached_from_the_top(seed, room, structure):
    rng = np.random.default_rng(seed)
    keys = pd.DataFrame(rng.integers(0, 4, (40, 3)), columns=list("abc")).astype(str).drop_duplicates()
    hierarchy = htsdl.Hierarchy.from_keys(keys, parse_structure(structure[0], 64), structure[1])
    wanted = int(rng.integers(hierarchy.n_nodes))
    chosen = choose_nodes(hierarchy, rng.random(hierarchy.n_nodes), room, [wanted])
    assert len(chosen) == min(room, hierarchy.n_nodes) and (room < 9 or wanted in chosen)
    pairs = [set(row.dropna().items()) for _, row in hierarchy.nodes.iterrows()]
    assert {above for node in chosen for above, own in enumerate(pairs) if own <= pairs[node]} == set(chosen)
