"""Covariates of each kind, holidays and planned series: as read, summed, and put in a fitted panel's terms."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

from htsdl.data.drivers.kinds import kind_of, names_a_price
from htsdl.data.example import example
from htsdl.data.read import read
from htsdl.data.spans import at_span, covering
from htsdl.errors import HtsdlError

DRIVERS = ["price", "promo", "heat", "event"]


@pytest.fixture
def plan():
    """Three stores over 28 days of history and 7 of plans. `big` sells three times as much as each of the others."""
    days = pd.date_range("2024-03-01", periods=35)
    stores = [("south", "big", "DE-BY"), ("south", "small", "DE-BY"), ("north", "other", "de_hh")]
    table = pd.DataFrame([(*s, day) for s in stores for day in days], columns=["region", "store", "land", "date"])
    step, big = np.tile(np.arange(35), 3), table["store"] == "big"
    table["units"] = np.where(step < 28, np.where(big, 30.0, 10.0), np.nan)
    table["price"] = np.where(big, 2.0, 4.0) - 0.5 * (step % 5 == 0)
    table["promo"] = (big & (step % 4 == 0)).astype(int)
    table["heat"] = step - 3.5
    table["event"] = np.select([step == 9, np.isin(step, [3, 30])], ["Derby", "Fair"], "")
    return table


def panel_of(table, covariates=DRIVERS, **options):
    return read(table, "region/store", "date", "units", covariates=covariates, **options)


def names(panel, name):
    labels = np.array(panel.covariates[name].labels)
    return labels[panel.driver(name, 35).long()]


def test_kinds_are_inferred_reported_and_can_be_stated(plan):
    panel = panel_of(plan)
    assert [each.kind for each in panel.covariates.values()] == ["price", "flag", "number", "text"]
    assert "'price' as a price, 'promo' as a flag, 'heat' as a number, 'event' as text" in " ".join(panel.notes)
    stated = panel_of(plan, {"price": "number", "promo": ["text", "max"], "heat": None}).covariates
    assert [(each.kind, each.rule) for each in stated.values()] == [
        ("number", "size"),
        ("text", "max"),
        ("number", "size"),
    ]
    with pytest.raises(HtsdlError, match="'prize'.*price"):
        panel_of(plan, {"price": "prize"})
    with pytest.raises(HtsdlError, match="flag 'heat' is -3.5 on row"):
        panel_of(plan, {"heat": "flag"})


def test_what_counts_as_a_flag_or_a_price():
    kinds = [kind_of(np.array(each)) for each in ([0, 1, np.nan], [0, 0, 0.3], [0.2, 0.5, 0], [0, 2], [np.nan])]
    assert kinds == ["flag", "flag", "number", "number", "number"]
    assert all(map(names_a_price, ["sell_price", "UnitPrice", "Verkaufspreis", "prix TTC", "preço"]))
    assert not any(map(names_a_price, ["price_change", "log_price", "discount_price", "enterprise", "welfare"]))


def test_the_most_common_text_is_the_ordinary_day(plan):
    assert panel_of(plan).covariates["event"].labels == ("", "Fair", "Derby")
    panel = panel_of(plan.assign(event=plan["event"].replace("", "usual")).drop(index=9))
    assert panel.covariates["event"].labels[0] == "usual"
    assert names(panel, "event")[:, [3, 4, 9]].tolist() == [
        ["Fair", "usual", each] for each in ("Derby", "usual", "Derby")
    ]


def test_a_table_that_lists_only_events_leaves_the_other_days_ordinary(plan):
    events = pd.DataFrame({"date": ["2024-03-04", "2024-03-10", "2024-04-04"], "event": ["Fair", "Derby", "Fair"]})
    panel = panel_of(plan.dropna(), ["event"], covariates_path=events)
    assert {k: name for k, name in enumerate(names(panel, "event")[0]) if name} == {3: "Fair", 9: "Derby", 34: "Fair"}


def test_a_parent_weighs_its_children_by_size(plan):
    total = panel_of(plan).covariate_values(35)[0]
    np.testing.assert_allclose(total[1], [(30 * 2 + 20 * 4) / 50, 0, -2.5, 0])
    np.testing.assert_allclose(total[[4, 9]][:, [1, 3]], [[30 / 50, 0], [0, 1]])
    assert panel_of(plan, {"price": "mean"}).covariate_values(35)[0, 1, 0] == pytest.approx(10 / 3)


def test_a_price_of_zero_is_refused_with_its_place(plan):
    fitted = panel_of(plan)
    plan.loc[31, "price"] = 0
    with pytest.raises(HtsdlError, match=r"price 'price' is 0 on row 3\d .* above zero"):
        panel_of(plan)
    with pytest.raises(HtsdlError, match="'price' is 0 for 'south/big' on 2024-04-01"):
        panel_of(plan, dict.fromkeys(DRIVERS) | {"price": "number"}).like(fitted)


def test_a_driver_must_reach_the_horizon_for_every_series_that_still_sells(plan):
    with pytest.raises(HtsdlError, match="'price' ends on 2024-04-04, but the forecast needs it until 2024-04-05"):
        panel_of(plan).driver("price", 36)
    small = plan["store"] == "small"
    with pytest.raises(HtsdlError, match="'price' ends on 2024-03-30 for 'south/small', but"):
        panel_of(plan[~small | (plan["date"] <= "2024-03-30")]).driver("price", 35)
    # Its rows stop on a day with a price cut, which does not last.
    delisted = panel_of(plan[~small | (plan["date"] <= "2024-03-11")])
    assert delisted.driver("price", 35)[2, 9:13].tolist() == [4, 3.5, 4, 4]


@pytest.mark.parametrize("named", [(), ("region/store", "date"), ("region/store", "date", "units")])
def test_columns_that_run_on_are_offered_and_leave_one_target(plan, save, named):
    panel = read(save(plan.drop(columns=[] if named else "land").to_csv(index=False)), *named)
    assert (panel.target, panel.covariates) == ("units", {})
    assert panel.length == (35 if "units" in named else 28)
    assert any(note.endswith("data.covariates=[price,promo,heat,event].") for note in panel.notes)


def test_two_columns_that_stop_are_still_ambiguous(plan):
    with pytest.raises(HtsdlError, match=r"numbers: 'units', 'visits'\. Choose"):
        read(plan.assign(visits=plan["units"] * 1.5), "region/store", "date")


def test_a_stream_with_future_rows_is_read_once(plan):
    assert read(pa.Table.from_pandas(plan).to_reader(), "region/store", "date", "units").hierarchy.n_bottom == 3


def test_a_series_with_only_future_rows_is_planned(plan):
    launch = plan[(plan["store"] == "big") & (plan["date"] >= "2024-03-31")].assign(store="launch")
    panel = panel_of(pd.concat([plan, launch]))
    assert list(panel.hierarchy.ids[-4:]) == ["north/other", "south/big", "south/launch", "south/small"]
    assert panel.planned.tolist() == [-1, -1, 30, -1] and panel.bottom[2].isnan().all()
    assert panel.driver("price", 35)[2, 30:].tolist() == [1.5, 2, 2, 2, 2]
    assert panel.values[0].tolist() == [50] * 28
    assert panel.until(20).planned is None and at_span(panel, 2).planned.tolist() == [-1, -1, 15, -1]


def days_of(panel, series):
    days = panel.holidays.days
    own = days[days["region"] == int(panel.holidays.region[series])]
    return dict(zip(own["day"].dt.strftime("%Y-%m-%d"), own["name"]))


def test_holidays_by_country_subdivision_or_column(plan):
    days = days_of(panel_of(plan, holidays="Germany"), 0)
    assert (days["2024-03-29"], days["2024-03-31"], days["2033-10-03"]) == (
        "Good Friday",
        "Easter Sunday",
        "German Unity Day",
    )
    assert "2024-01-06" not in days and days_of(panel_of(plan, holidays="DE-BY"), 0)["2024-01-06"] == "Epiphany"
    panel = panel_of(plan, holidays="land")
    assert panel.holidays.codes == ("DE-BY", "DE-HH")
    assert [("2024-01-06" in days_of(panel, k), "2024-10-31" in days_of(panel, k)) for k in (0, 1)] == [
        (False, True),
        (True, False),
    ]
    assert days_of(example(), 0)["2013-11-28"].startswith("Thanksgiving")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("Germny", "not a country.*Did you mean 'DE'"),
        ("DE-XY", "subdivision of DE"),
        ("store", "'big' in column 'store'"),
        (False, "in quotes"),
    ],
)
def test_unknown_holidays_are_refused(plan, given, message):
    with pytest.raises(HtsdlError, match=message):
        panel_of(plan, holidays=given)


def test_newer_data_takes_the_fitted_kinds_labels_and_holidays(plan):
    fitted = panel_of(plan, dict.fromkeys(DRIVERS) | {"price": ["number", "max"]}, holidays="land")
    newer = pd.concat([plan, plan[plan["store"] == "big"].assign(store="added")])
    newer["event"] = newer["event"].replace({"": "none", "Derby": "Air show"})
    panel = panel_of(newer, DRIVERS[::-1]).like(fitted)
    assert list(panel.covariates) == DRIVERS
    assert (panel.covariates["price"].kind, panel.covariates["price"].rule) == ("number", "max")
    assert panel.covariates["event"].labels == ("", "Fair", "Derby", "Air show")
    assert names(panel, "event")[0, [2, 3, 9]].tolist() == ["", "Fair", "Air show"]
    assert [panel.holidays.codes[k] for k in panel.holidays.region] == ["DE-HH", "DE-BY", "DE-BY", "DE-BY"]
    with pytest.raises(HtsdlError, match="lacks 'event'"):
        panel_of(plan, DRIVERS[:3]).like(fitted)


def test_much_later_data_gets_its_holidays_and_keeps_the_saved_ones(plan):
    fitted = panel_of(plan, holidays="DE")
    fitted.holidays.days.loc[0, "name"] = "As it was saved"
    days = days_of(panel_of(plan.assign(date=plan["date"] + pd.DateOffset(years=12))).like(fitted), 0)
    assert (days["2023-01-01"], days["2040-12-25"]) == ("As it was saved", "Christmas Day")


def test_drivers_survive_sums_over_time_and_earlier_origins(plan):
    panel = panel_of(plan, holidays="land")
    weekly = at_span(covering(panel, 42).until(21), 7)
    assert weekly.holidays is panel.holidays and weekly.covariates["event"].labels == ("", "Fair", "Derby")
    assert weekly.driver("event", 6)[0].tolist() == [1, 2, 0, 0, 1, 0]
    torch.testing.assert_close(weekly.driver("promo", 2)[1], torch.tensor([2 / 7, 2 / 7], dtype=torch.float64))
