"""`format=xlsx`, read back with another library, and edited as a planner would."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from htsdl import HtsdlError, Pipeline, read
from htsdl.data.writing import sheets

QUICK = ["clusterer=none", "forecaster=ets", "report=false"]


def edit(path, **changes):
    book = openpyxl.load_workbook(path)
    for sheet, cells in changes.items():
        for cell, value in cells.items():
            book[sheet][cell] = value
    book.save("edited.xlsx")


def test_the_sheets_hold_the_tables_as_typed_cells(sales, keys, htsdl):
    sales.replace({"a": "007", "b": "=1+2", "c": "<r>http://c</r>"}).to_csv("sales.csv", index=False)
    htsdl("forecast", *keys, *QUICK, "format=parquet", "out=plain")
    htsdl("forecast", *keys, *QUICK, "format=xlsx", "out=book")
    assert [path.name for path in Path("book").glob("*.xlsx")] == ["forecast.xlsx"]
    expected, book = pd.read_parquet("plain/forecast.parquet"), openpyxl.load_workbook("book/forecast.xlsx")
    shown = [sheet for sheet in book if sheet.sheet_state == "visible"]
    assert [sheet.title for sheet in shown] == ["forecast", "forecast by date", "clusters", "alerts"]
    assert all(sheet.freeze_panes.endswith("2") and sheet.auto_filter.ref for sheet in shown)
    header, *rows = book["forecast"].values
    pd.testing.assert_frame_equal(pd.DataFrame(rows, columns=header), expected, rtol=1e-14)
    assert {cell.data_type for cell in book["forecast"]["B"] if cell.value} == {"s"}
    header, *rows = book["forecast by date"].values
    assert header[4:] == tuple(datetime.datetime(2024, 3, day) for day in (11, 12, 13))
    np.testing.assert_allclose([row[4:] for row in rows], expected["mean"].to_numpy().reshape(-1, 3))


def test_only_the_edited_cells_come_back_as_overrides(sales, keys, htsdl):
    words = ["horizon=21", "summed=[MS]", "format=xlsx"]
    htsdl("forecast", *keys[:-1], *QUICK, *words, "out=first")
    again = ["predict", "model=first", "summed=[MS]", "report=false"]
    assert "No forecast was changed" in htsdl(*again, "overrides=first/forecast.xlsx", status=1).err
    changes = {"forecast by date": {"F2": 150, "A20": "my note"}, "forecast": {"F2": 140}}
    edit("first/forecast.xlsx", **changes, **{"forecast_MS by date": {"E3": 2400}})
    assert "3 changed cells" in htsdl(*again, "overrides=edited.xlsx", "out=second").err
    days, month = (pd.read_csv(f"second/{name}.csv", index_col="unique_id") for name in ("forecast", "forecast_MS"))
    np.testing.assert_allclose([*days.loc["total", "mean"][:2], month.loc["north", "mean"]], [140, 150, 2400])
    edit("first/forecast.xlsx", **{"forecast by date": {"E2": 150}, "forecast": {"F2": 140}})
    assert "two different values" in htsdl(*again, "overrides=edited.xlsx", status=1).err


@pytest.mark.parametrize(
    "dates",
    [pd.RangeIndex(40), pd.date_range(end="2024-10-26 22:00", periods=40, freq="h", tz="UTC").tz_convert("Europe/Rome")]
    + [pd.date_range("2024-01-01", periods=40, freq=freq, tz="Asia/Tokyo") for freq in ("30min", "D")],
    ids=["steps", "clocks go back", "half-hours", "days"],
)
def test_edits_find_their_step_on_any_calendar(dates, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).normal(20, 2, (40, 2))
    model = Pipeline(4, "none", "naive").fit(read(pd.DataFrame(values, pd.Index(dates, name="ds"), ["01", "1"])))
    sheets.write_workbook({"forecast": model.predict().to_frame()}, Path("book.xlsx"))
    edit("book.xlsx", **{"forecast by date": {"F3": 33}})
    assert model.predict(overrides="edited.xlsx").mean[1, 2] == pytest.approx(33)
    wide = pd.read_excel("edited.xlsx", "forecast by date", dtype={"series": str, "unique_id": str})
    if getattr(dates, "tz", None) is None:
        wide[1:2].to_excel("copied.xlsx", index=False)
        assert model.predict(overrides="copied.xlsx").mean[1, 2] == pytest.approx(33)
    edit("book.xlsx", **{"forecast by date": {"F3": "more"}})
    with pytest.raises(HtsdlError, match="'more'.*row 3 of sheet 'forecast by date'"):
        model.predict(overrides="edited.xlsx")


@pytest.mark.parametrize("command", ["forecast", "backtest"])
def test_a_table_too_long_for_a_sheet_is_refused_before_fitting(command, sales, keys, htsdl, monkeypatch):
    monkeypatch.setattr(sheets, "MOST_ROWS", 35 if command == "forecast" else 100)
    monkeypatch.delattr(Pipeline, "fit")
    assert "format=parquet" in htsdl(command, *keys, "format=xlsx", status=1).err


def test_a_temporal_backtest_counts_only_the_windows_that_it_will_run(sales, keys, htsdl, monkeypatch):
    """Two blocks of 28 days leave room for one window, where a plain backtest has three."""
    monkeypatch.setattr(sheets, "MOST_ROWS", 1)
    words = "temporal=[1,28]", "horizon=28", "stride=1", "format=xlsx"
    assert f"{12 * 29} rows" in htsdl("backtest", *keys[:-1], *words, status=1).err
