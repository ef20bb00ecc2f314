"""Tables as statistics offices and order systems write them."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from htsdl import HtsdlError, read


def noted(panel, text):
    return any(text in note for note in panel.notes)


def by_series(values, names=None):
    dates = pd.date_range("2020-01-01", periods=values.shape[1], freq="MS", name="ds")
    return pd.DataFrame(values.T, dates, names or [f"s{k:06}" for k in range(len(values))])


def with_subtotals(parts, size, first):
    blocks = [parts[k : k + size] for k in range(0, len(parts), size)]
    rows = [row for block in blocks for row in ([block.sum(0), *block] if first else [*block, block.sum(0)])]
    return np.array([parts.sum(0), *rows] if first else [*rows, parts.sum(0)])


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize(("count", "size", "length"), [(4, 2, 8), (3000, 10, 24)])
def test_subtotals_beside_their_parts_are_found_under_any_name(count, size, length, first):
    rng = np.random.default_rng(0)
    parts = rng.integers(10, 200, (count, length))
    values = with_subtotals(parts, size, first)
    panel = read(by_series(values, [f"X{k}" for k in rng.permutation(len(values))]))
    assert panel.hierarchy.n_bottom == count and noted(panel, "data.totals=keep")
    assert panel.values[0].tolist() == parts.sum(0).tolist()


@pytest.mark.parametrize("first", [True, False])
def test_a_subtotal_of_one_series_is_told_from_a_copy_by_the_total_above(first):
    parts = np.random.default_rng(0).integers(10, 200, (501, 24))
    panel = read(by_series(with_subtotals(parts, 5, first)))
    assert panel.values[0].tolist() == parts.sum(0).tolist() and panel.hierarchy.ids[-1] == f"s{600 + 2 * first:06}"
    parts[1] = parts[0]
    assert read(by_series(with_subtotals(parts[:20], 5, first))).hierarchy.n_bottom == 20


@given(st.integers(0, 10**6))
def test_rounded_crossed_totals_are_found_in_any_order(seed):
    rng = np.random.default_rng(seed)
    cells = rng.uniform(50, 500, (3, 4, 1)) * rng.lognormal(0, 0.2, (3, 4, 48))
    values = np.vstack([cells.reshape(12, -1), cells.sum(0), cells.sum(1), cells.sum((0, 1))[None]]).round(1)
    values[0, 5] = np.nan
    order = rng.permutation(len(values))
    panel = read(by_series(values[order]))
    assert list(panel.hierarchy.ids[1:]) == [f"s{k:06}" for k in np.flatnonzero(order < 12)]


def test_a_meter_that_equals_two_distant_ones_is_kept_and_reported():
    values = np.random.default_rng(0).integers(1000, 9000, (20, 60))
    values[5] = values[0] + values[1]
    panel = read(by_series(values))
    assert panel.hierarchy.n_bottom == 20 and noted(panel, "equals the sum of a few other series")


def test_a_union_of_some_countries_is_found_across_many_products():
    values = np.random.default_rng(0).poisson(3, (100, 8, 30)).astype(float)
    values[:, 3] = values[:, [0, 2, 5, 7]].sum(1)
    index = pd.MultiIndex.from_product([range(100), list("abcUefgh"), range(30)], names=["product", "geo", "ds"])
    frame = pd.DataFrame({"y": values.ravel()}, index).reset_index().sample(frac=1, random_state=0)
    assert "U" not in set(read(frame, "product*geo").hierarchy.nodes["geo"])
    assert read(frame, "product*geo", totals="keep").hierarchy.n_bottom == 800
    assert read(frame, "product", per="geo").hierarchy.n_bottom == 800


def true_series():
    rng, time = np.random.default_rng(0), np.arange(60)
    season = 1 + 0.5 * np.sin(time)
    yield from (rng.poisson(rate, (4000, length)) for rate in (0.05, 0.5, 3) for length in (5, 12))
    yield rng.poisson(rng.lognormal(1, 1, (4000, 1)) * 8 * season[:6])
    yield 19.99 * rng.poisson(0.1, (300, 60))
    yield np.repeat(rng.poisson(30, (5, 60)), 3, axis=0) * (np.arange(15) % 4 > 0)[:, None]
    yield np.arange(1, 10)[:, None] * np.ones(60)
    yield np.arange(1, 10)[:, None] * rng.poisson(30, 60)
    yield (np.arange(1, 30)[:, None] * 17.3 * season).round()
    yield np.array([100 * level + 30 * swing * np.sin(time) for level in (1, 2, 3) for swing in (1, 2, 3)])


@pytest.mark.parametrize("values", list(true_series()), ids=lambda values: str(values.shape))
def test_no_true_series_is_left_out_by_chance(values):
    assert read(by_series(values), layout="series").hierarchy.n_bottom == len(values)


FLAGGED = """Dataset:,Beds
,
TIME,2022-01,,2022-02,,2022-03,,2022-04,
GEO,,,,,,,,
North,10,,12,e,11,,15,p
South,20,,:,c,23,,21,
"""
LEGEND = ",\nSpecial value\n:,not available\nFlags:\nc,confidential\nLast update:,2022-05-01\n1,Counted in a new way\n"


@pytest.mark.parametrize("legend", ["", LEGEND])
def test_flags_and_their_legend_are_left_out(legend, save):
    panel = read(save(FLAGGED + legend))
    np.testing.assert_array_equal(panel.bottom, [[10, 12, 11, 15], [20, np.nan, 23, 21]])
    assert panel.hierarchy.keys == ("TIME",) and noted(panel, "of flags") and noted(panel, "remarks") == bool(legend)


def test_flags_in_a_long_table_are_no_key(sales, clean, assert_same, save):
    assert_same(read(sales.assign(OBS_FLAG=np.where(sales.index == 5, "e", ""))), clean)
    flagged = sales.assign(sales=sales.sales.astype(str) + np.resize(["", " p", " (r)", "*", ""], len(sales)))
    assert_same(read(save(flagged.to_csv(index=False))), clean)


@pytest.mark.parametrize("mark", ["Not Available", "(S)", "(NA)", "[x]", ": c", "suppressed", "n.p."])
def test_marks_for_withheld_values(mark, save):
    panel = read(save(f"Kind,2022-01,2022-02,2022-03\nHats,1,{mark},3\nKites,4,5,6\n\n(S) Suppressed\n"))
    assert panel.bottom[0].isnan().tolist() == [False, True, False] and noted(panel, repr(mark))


def test_marks_of_the_users_own(save):
    path = save("key,ds,units\n" + "".join(f"q,{k},{cell}\n" for k, cell in enumerate([1, "Q", "q", -999, 5, "q"])))
    with pytest.raises(HtsdlError, match="'Q'.*line 3.*data.missing"):
        read(path, "key", target="units")
    panel = read(path, missing=["q", -999])
    assert panel.bottom[0].nan_to_num(0).tolist() == [1, 0, 0, 0, 5, 0] and panel.hierarchy.ids[-1] == "q"
    assert read(pd.DataFrame({"ds": [1, 2, 3], "y": [1, -1, 2]}), missing=-1).bottom[0, 1].isnan()
    with pytest.raises(HtsdlError, match="data.missing must"):
        read(path, missing={"a": 1})


@pytest.mark.parametrize(
    ("first", "last", "months"), [("01-03", "04-30", 4), ("01-12", "04-30", 3), ("01-03", "04-20", 3)]
)
def test_scattered_days_do_not_make_a_month_incomplete(first, last, months):
    days = pd.date_range(f"2022-{first}", f"2022-{last}")
    days = days[~days.day.isin([9, 19, 29])]
    assert read(pd.DataFrame({"ds": days, "y": 1}), freq="M").length == months


@pytest.mark.parametrize("spelling", [unicodedata.normalize("NFD", "Köln"), "Ｋöｌｎ", "KÖLN", "Köln."])
@pytest.mark.parametrize("structure", ["region/store", None])
def test_a_key_spelled_otherwise_on_one_row_is_joined(spelling, structure, sales, clean, assert_same):
    sales.loc[3, "store"] = spelling
    panel = read(sales, structure)
    assert_same(panel, clean)
    assert noted(panel, "Joined") and not noted(panel, "stay apart")


def test_twins_that_share_a_date_stay_apart(sales):
    panel = read(pd.concat([sales, sales[:1].assign(store="KÖLN")]), "region/store")
    assert panel.hierarchy.n_bottom == 5 and noted(panel, "stay apart")
    with pytest.raises(HtsdlError, match="duplicate"):
        read(pd.concat([sales, sales[:1].assign(store="Ｋöln")]), "region/store")


def test_scattered_order_lines_get_a_hint(clean):
    lines = pd.MultiIndex.from_product([list("abcd"), pd.date_range("2024-01-01", periods=200)], names=["key", "ds"])
    frame = lines.to_frame(index=False).sample(frac=0.3, random_state=0).assign(y=2)
    assert noted(read(frame), "set data.freq to W or M")
    assert not noted(read(frame, freq="D"), "set data.freq") and not noted(clean, "set data.freq")
