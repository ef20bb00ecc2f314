"""A Parquet table read in batches is the table read whole."""

import os

import numpy as np
import pandas as pd
import pytest
import torch

import htsdl
from htsdl import HtsdlError, read
from htsdl.data.layout import batches, layouts

OPTIONS = {"covariates": ["price", "event", "heat"], "metadata": ["size"], "holidays": "DE"}


@pytest.fixture
def table(sales, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", 7)
    week = sales.groupby("store").cumcount()
    counts = sales["sales"].where(sales.index > 40, sales["sales"].round()).where(week < 14)
    price = np.where(sales.index == 20, np.nan, 1.1 + sales.index % 3)
    drivers = {"price": price, "event": week.map({3: "Fair", 15: "Sale"}), "heat": week * 1.5}
    return sales.assign(sales=counts, size=sales["store"].str[0], **drivers)


@pytest.mark.parametrize("form", ["by series", "shuffled", "folder", "row groups"])
@pytest.mark.parametrize("freq", [None, "M"])
def test_batches_give_the_same_panel(form, freq, table, tmp_path, monkeypatch, assert_same):
    whole = read(table, "region/store", target="sales", freq=freq, **OPTIONS)
    rows = table if form == "by series" else table.sample(frac=1, random_state=0)
    parts = {"folder": {"partition_cols": ["region"]}, "row groups": {"row_group_size": 3}}.get(form, {})
    rows.to_parquet(tmp_path / "sales", index=False, **parts)
    monkeypatch.delattr(layouts, "load_table")
    panel = read(tmp_path / "sales", "region/store", target="sales", freq=freq, **OPTIONS)
    assert_same(panel, whole)
    assert panel.notes == whole.notes and panel.metadata.equals(whole.metadata)
    for name, each in whole.covariates.items():
        torch.testing.assert_close(panel.covariates[name].values, each.values, rtol=0, atol=0, equal_nan=True)
        assert (panel.covariates[name].kind, panel.covariates[name].labels) == (each.kind, each.labels)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("price", -1, "row 51 of"), ("sales", np.inf, "row 51 of"), ("size", "X", "one value"), ("date", None, "row 51")],
)
@pytest.mark.parametrize("group", [None, 9])
def test_a_mistake_in_a_later_batch_is_placed(column, value, message, group, table, tmp_path):
    table.loc[50, column] = value
    table.to_parquet(tmp_path / "sales", row_group_size=group)
    with pytest.raises(HtsdlError, match=message):
        read(tmp_path / "sales", "region/store", "date", "sales", **OPTIONS)


def test_a_file_that_is_replaced_while_it_is_read_is_refused(table, tmp_path, monkeypatch):
    table.to_parquet(tmp_path / "sales", row_group_size=9)
    pieces = batches.Parts.pieces

    def replaced(parts, size):
        yield from pieces(parts, size)
        table[::-1].to_parquet(tmp_path / "sales", row_group_size=9)
        os.utime(tmp_path / "sales", (0, 0))

    monkeypatch.setattr(batches.Parts, "pieces", replaced)
    with pytest.raises(HtsdlError, match="changed while it was read"):
        read(tmp_path / "sales", "region/store", "date", "sales")


@pytest.mark.parametrize("more", [-20, -1, 1, 20])
def test_a_file_whose_length_changes_before_it_is_cut_is_refused(more, table, tmp_path, monkeypatch):
    table[:-20].to_parquet(tmp_path / "sales", row_group_size=9)
    pieces = batches.Parts.pieces

    def replaced(parts, size):
        table[: len(table) - 20 + more].to_parquet(tmp_path / "sales", row_group_size=9)
        return pieces(parts, size)

    monkeypatch.setattr(batches.Parts, "pieces", replaced)
    with pytest.raises(HtsdlError, match="changed while it was read"):
        read(tmp_path / "sales", "region/store", "date", "sales")


def test_what_depends_on_the_date_alone_is_held_and_saved_once(table, tmp_path):
    weather = pd.DataFrame({"date": table["date"], "heat": table["heat"]}).drop_duplicates()
    apart = read(table[["region", "store", "date", "sales"]].dropna(), covariates_path=weather)
    panel = read(table, "region/store", "date", "sales", **OPTIONS)
    htsdl.Pipeline(2, "none", "naive").fit(panel).save(tmp_path / "model")
    for each in (panel, htsdl.load(tmp_path / "model").panel_):
        assert [covariate.values.stride(0) == 0 for covariate in each.covariates.values()] == [False, True, True]
        assert torch.equal(each.driver("heat", 16), apart.driver("heat", 16))
    assert apart.covariates["heat"].values.stride(0) == 0 and apart.driver("heat", 16)[3, 2] == 3
