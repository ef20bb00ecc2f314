import numpy as np
import pandas as pd
import pytest
import torch

from htsdl import Hierarchy, HtsdlError, read
from htsdl.data.calendar import Calendar
from htsdl.data.estimates import estimate
from htsdl.data.layout.frequency import periods
from htsdl.data.panel import Panel, excerpt


@pytest.fixture
def holed(sales):
    sales.loc[[5, 6, 20, 47, 48], "sales"] = np.nan
    return sales.iloc[2:]


def test_values_match_a_group_by(sales, clean):
    expected = sales.groupby(["region", "date"]).sales.sum().unstack()
    np.testing.assert_allclose(clean.values[:3], np.vstack([expected.sum(), expected]))


@pytest.mark.parametrize("origin", [2, 6, 7, 12])
def test_an_origin_sees_nothing_after_it(origin, holed):
    panel = read(holed, season=2)
    changed = holed.assign(sales=holed.sales.where(holed.date < panel.dates[origin], 1e9))
    np.testing.assert_array_equal(panel.until(origin).values, read(changed, season=2).until(origin).values)


def test_estimates_interpolate_like_pandas():
    values = torch.tensor([[np.nan, 2, np.nan, np.nan, 8, np.nan], [np.nan] * 6]).double()
    np.testing.assert_allclose(
        estimate(values), pd.DataFrame(values).interpolate(axis=1, limit_direction="both").fillna(0)
    )


def test_estimates_follow_the_season():
    values = torch.tensor([10.0, 10, 10, 10, 10, 50, 0]).repeat(8)[None]
    values[0, 26] = torch.nan
    assert estimate(values, season=7)[0, 26] == pytest.approx(50, rel=0.05)


def test_to_frame_reads_back(holed, assert_same):
    panel = read(holed)
    assert_same(read(panel.to_frame()), panel)


def test_levels_can_be_selected(clean):
    assert list(clean.to_nixtla(["total", 1]).unique_id.unique()) == ["total", "North", "South"]
    frame = clean.to_frame("region")
    assert (list(frame), len(frame), frame.store.isna().all()) == (["region", "store", "ds", "sales"], 32, True)
    with pytest.raises(HtsdlError, match="no level"):
        clean.to_frame("regions")


def test_repr(clean):
    assert "4 bottom series, 7 nodes\n  dates: 16 steps of W-FRI from 2023-01-06 to 2023-04-21" in repr(clean)


@pytest.fixture
def driven(sales):
    """The last three dates carry only the covariate."""
    sales["heat"] = np.random.default_rng(1).normal(20, 5, len(sales))
    return sales.assign(sales=sales.sales.where(sales.date < "2023-04-07"))


@pytest.mark.parametrize("rule", ["mean", "sum", "max", "min"])
def test_each_covariate_has_its_own_rule(rule, driven):
    panel = read(driven.assign(open=1.0), covariates={"heat": rule, "open": "sum"})
    values = panel.covariate_values(16)
    assert (panel.length, values.shape) == (13, (7, 16, 2))
    np.testing.assert_allclose(values[0, :, 0], driven.groupby("date").heat.agg(rule))
    np.testing.assert_allclose(values[1:3, :, 0], driven.groupby(["region", "date"]).heat.agg(rule).unstack())
    assert values[:, 0, 1].tolist() == [4, 2, 2, 1, 1, 1, 1]
    with pytest.raises(HtsdlError, match="'heat' ends on 2023-04-21.*until 2023-04-28"):
        panel.covariate_values(17)


def test_covariates_outlast_the_end_and_fill_their_gaps(driven):
    driven.loc[4, "heat"] = np.nan
    panel = read(driven.iloc[2:], covariates=["heat"], end="2023-02")
    assert panel.length == 8
    assert panel.covariate_values(16)[3, :6, 0].tolist() == driven.heat[[2, 2, 2, 3, 3, 5]].tolist()


def test_empty_last_dates_without_covariates_are_reported(driven):
    panel = read(driven, target="sales")
    assert panel.length == 16 and any("data.end=2023-03-31" in note for note in panel.notes)


def test_covariates_in_a_table_of_their_own(sales, save):
    days = pd.date_range("2022-12-01", "2023-05-05")
    weather = pd.DataFrame([(r, d, d.dayofyear + k) for k, r in enumerate(["North", "South", "West"]) for d in days])
    path = save(weather.to_csv(index=False, header=["Region", "day", "heat"], sep=";"), "weather.csv")
    values = read(sales, covariates={"heat": "mean"}, covariates_path=path).covariate_values(18)[..., 0]
    assert values[:, -1].tolist() == [122.5, 122, 123, 122, 122, 123, 123]
    events = pd.DataFrame({"date": ["2023-01-13", "2023-04-28"], "store": "Rome", "fair": [1, 0]})
    values = read(sales, covariates={"fair": "max"}, covariates_path=events).covariate_values(17)[..., 0]
    assert values.nonzero().tolist() == [[0, 1], [2, 1], [6, 1]]
    with pytest.raises(HtsdlError, match="'fair' has no value for region='North', store='Köln'"):
        read(sales, covariates=["fair"], covariates_path=events)
    with pytest.raises(HtsdlError, match="duplicate"):
        read(sales, covariates_path=pd.concat([events, events]))


def test_parents_start_with_their_first_child_and_a_large_panel_holds_its_series_once(monkeypatch):
    rows = pd.DataFrame({"a": list("xxxxxyy"), "b": list("pppqqrr"), "ds": [1, 2, 3, 2, 3, 2, 3], "y": np.arange(7.0)})
    monkeypatch.setattr("htsdl.data.panel._LARGE_CELLS", 0)
    panel, nan = read(rows, "a/b", "ds", "y", date_format="steps"), np.nan
    expected = [[0, 9, 12], [0, 4, 6], [nan, 5, 6], [0, 1, 2], [nan, 3, 4], [nan, 5, 6]]
    np.testing.assert_array_equal(panel.values, expected)
    np.testing.assert_array_equal(panel.bottom, expected[3:])
    assert panel.bottom.data_ptr() == panel.values[3].data_ptr()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_summing_a_large_panel_leaves_its_series_as_they_were(mode, monkeypatch):
    monkeypatch.setattr("htsdl.data.panel._LARGE_CELLS", 0)
    bottom = torch.arange(12.0).double().view(4, 3).requires_grad_(mode is torch.no_grad)
    panel = Panel.from_bottom(Hierarchy.from_summing_matrix(np.vstack([np.ones(4), np.eye(4)])), Calendar(0, 1), bottom)
    with mode():
        assert panel.values[0].tolist() == [18, 22, 26]
    assert torch.equal(panel.bottom, bottom)
    assert panel.bottom.requires_grad == bottom.requires_grad and not panel.bottom.is_inference()


def test_a_difference_is_observed_where_both_of_its_sides_are():
    hierarchy = Hierarchy.from_summing_matrix(np.array([[1.0, -1], [1, 0], [0, 1]]))
    panel = Panel.from_bottom(hierarchy, Calendar(0, 1), torch.tensor([[9, np.nan, 7], [1, 2, 3]]))
    np.testing.assert_array_equal(panel.values[0], [8, np.nan, 4])


@pytest.mark.parametrize("freq", ["MS", "ME", "2MS", "3ME", "QS-FEB", "QE-NOV", "2QE-DEC"])
def test_days_fall_into_the_months_and_quarters_that_pandas_counts(freq):
    edges, days = pd.date_range("2019-01-01", periods=9, freq=freq), pd.date_range("2018-01-01", "2019-08-31")
    expected = edges.searchsorted(days) if "E" in freq[:3] else edges.searchsorted(days, "right")
    np.testing.assert_array_equal(
        periods(Calendar(edges[1].isoformat(), freq), days), (expected - 1 - ("E" not in freq[:3])).clip(-1)
    )


@pytest.mark.parametrize("columns", [slice(None), slice(-9, None), slice(3, 7), slice(-1, None)])
def test_an_excerpt_of_a_large_panel_is_summed_by_itself(holed, columns, monkeypatch):
    whole, panel = (read(holed, "region/store", "date", "sales") for _ in range(2))
    monkeypatch.setattr("htsdl.data.panel._LARGE_CELLS", 0)
    for nodes in (None, np.array([4, 0]), np.array([1, 3, 3])):
        expected = whole.values[slice(None) if nodes is None else nodes, columns]
        np.testing.assert_array_equal(excerpt(panel, nodes, columns), expected)
    assert "values" not in vars(panel)
