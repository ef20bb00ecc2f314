import numpy as np
import pandas as pd
import pytest

from htsdl import Hierarchy, reconcile
from htsdl.cli.main import main
from htsdl.pipeline.tables.forecasts import reconcile_tables

HIERARCHY = Hierarchy.from_groups({"state": ["CA", "CA", "TX", "TX"], "dept": ["food", "toys", "food", "toys"]})
RNG = np.random.default_rng(0)
BASE = HIERARCHY.summing_matrix @ RNG.uniform(20, 40, (4, 3)) + RNG.normal(size=(9, 3))
HISTORY = HIERARCHY.summing_matrix @ RNG.uniform(20, 40, (4, 24))
RESIDUALS = HIERARCHY.summing_matrix @ RNG.normal(size=(4, 24)) + RNG.normal(size=(9, 24))


def keyed(start, **columns):
    count = next(iter(columns.values())).shape[1]
    frame = HIERARCHY.nodes.astype(object).loc[np.repeat(range(9), count)]
    frame["month"] = np.tile(pd.date_range(start, periods=count, freq="MS"), 9)
    return frame.assign(**{name: values.ravel() for name, values in columns.items()}).sample(frac=1, random_state=count)


def nixtla(start, **columns):
    frame = keyed(start, **columns)
    ids = ["/".join(["All", *(key for key in row if isinstance(key, str))]) for row in frame[["state", "dept"]].values]
    return frame.drop(columns=["state", "dept"]).rename(columns={"month": "ds"}).assign(unique_id=ids)


def by_node(table, column="mean"):
    return table.pivot(index="unique_id", columns="ds", values=column).loc[HIERARCHY.ids].to_numpy()


@pytest.fixture
def run(tmp_path):
    def command(*words, **tables):
        for name, table in tables.items():
            table.to_csv(tmp_path / f"{name}.csv", index=False)
        files = [f"{'data.path' if name == 'history' else name}={tmp_path / name}.csv" for name in tables]
        status = main(["reconcile", *files, *words, f"out={tmp_path / 'out'}"])
        return pd.read_csv(tmp_path / "out" / "forecast.csv") if status == 0 else None

    return command


@pytest.mark.parametrize("words", [(), ("data.structure=state*dept",)])
def test_long_tables_are_matched_by_name_and_get_the_default_method_of_arrays(run, tmp_path, words):
    residuals = keyed("2020", residual=RESIDUALS)
    table = run(*words, base=keyed("2022", units=BASE), residuals=residuals.iloc[:, ::-1])
    table["unique_id"] = (
        table.state.fillna("*").add("/").add(table.dept.fillna("")).str.rstrip("/").replace("*", "total")
    )
    expected = reconcile(BASE, HIERARCHY, residuals=RESIDUALS)
    np.testing.assert_allclose(by_node(table), expected)
    assert (table["q0.1"] < table["mean"]).all() and (table["mean"] < table["q0.9"]).all()
    changes = pd.read_csv(tmp_path / "out" / "adjustments.csv")
    assert changes.adjustment.abs().sum() == pytest.approx(np.abs(expected - BASE).sum())


def test_nixtla_frames_with_several_models_intervals_and_fitted_values(run):
    growth = np.sqrt([1, 2, 3])
    intervals = {"ETS-lo-80": BASE - growth, "ETS-hi-80": BASE + growth}
    base = nixtla("2022", ETS=BASE, Naive=2 * BASE, **intervals)
    fitted = nixtla("2020", Naive=HISTORY - RESIDUALS[::-1], y=HISTORY, ETS=HISTORY - RESIDUALS)
    table = run("data.structure=state*dept", "reconciler=wls_var", base=base, residuals=fitted)
    assert set(table.unique_id) == set(base.unique_id)
    ours = table.unique_id.str.removeprefix("All/").replace({"All": "total", "food": "*/food", "toys": "*/toys"})
    table["unique_id"] = ours
    ets, naive = (table[table.model == name] for name in ("ETS", "Naive"))
    np.testing.assert_allclose(by_node(ets), reconcile(BASE, HIERARCHY, "wls_var", residuals=RESIDUALS))
    np.testing.assert_allclose(by_node(naive), reconcile(2 * BASE, HIERARCHY, "wls_var", residuals=RESIDUALS[::-1]))
    width = by_node(ets, "q0.9") - by_node(ets, "q0.1")
    np.testing.assert_allclose(width / width[:, :1], np.tile(growth, (9, 1)))
    alone = reconcile_tables(base, fitted, "wls_var", target="ETS").forecast
    assert "model" not in alone
    np.testing.assert_allclose(np.sort(alone["mean"]), np.sort(ets["mean"]))


def test_top_down_reads_the_history_and_needs_no_residuals(run):
    words = "data.structure=state*dept", "reconciler=top_down", "reconciler.proportions=proportion_averages"
    table = run(*words, base=keyed("2022", y=BASE), history=keyed("2020", units=HISTORY).dropna())
    np.testing.assert_allclose(by_node(table), HISTORY.sum(1, keepdims=True) / HISTORY[0].sum() * BASE[0])
    assert "q0.1" not in table


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({}, "base=FILE"),
        ({"base": keyed("2022", y=BASE)}, "no residuals"),
        ({"base": keyed("2022", y=BASE).iloc[1:]}, "lacks 1 value"),
        ({"base": keyed("2022", y=BASE).query("state != 'TX' or dept == dept")}, "'TX'"),
        ({"base": keyed("2022", y=BASE), "residuals": keyed("2020", y=RESIDUALS).replace("TX", "NY")}, "NY"),
        ({"base": keyed("2022", y=BASE), "residuals": keyed("2020", fitted=HISTORY)}, "no actual ones"),
        ({"base": keyed("2022", a=BASE, b=BASE), "residuals": keyed("2020", a=RESIDUALS)}, "no column for 'b'"),
    ],
)
def test_bad_input_is_one_message(run, capsys, tables, message):
    assert run("data.structure=state*dept", **tables) is None
    assert message in capsys.readouterr().err
