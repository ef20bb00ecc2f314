import csv

import numpy as np
import pandas as pd
import pytest

from htsdl import HtsdlError, read
from htsdl.data.writing import tables as write
from htsdl.data.writing.tables import write_table

KEYS = ["=1+1", "+49", "-x", "@home", "'=quoted", "''-1", "'plain", 'a,"b"', "two\nlines", "a;=1", "Zürich"]


def test_keys_stay_text_in_a_spreadsheet_and_read_back(tmp_path):
    frame = pd.DataFrame(
        [(key, t, -1.5 * k) for k, key in enumerate(KEYS) for t in (1, 2)], columns=["=key", "ds", "y"]
    )
    write_table(frame, tmp_path / "a.csv")
    with open(tmp_path / "a.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert not any(row[0][0] in "=+-@" for row in rows)
    assert rows[3] == ["'+49", "1", "-1.5"]
    assert list(read(tmp_path / "a.csv", "=key").hierarchy.nodes["=key"][1:]) == sorted(KEYS)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_everything_reads_back_exactly(name, tmp_path, monkeypatch):
    monkeypatch.setattr(write, "_CHUNK_ROWS", 7)
    frame = pd.DataFrame(
        {
            "key": pd.Categorical(["a", None] * 25),
            "ds": pd.date_range("2024-03-30", periods=50, freq="h", tz="Europe/Berlin"),
            "count": range(50),
            "flag": [True, False] * 25,
            "mean": np.append(np.random.default_rng(0).normal(size=49) * 10.0 ** np.arange(-24, 25), np.nan),
        }
    )
    write_table(frame, tmp_path / name)
    if name.endswith("csv"):
        back = pd.read_csv(tmp_path / name, float_precision="round_trip", dtype={"key": "category"})
        back["ds"] = pd.to_datetime(back.ds, utc=True).dt.tz_convert("Europe/Berlin")
    else:
        back = pd.read_parquet(tmp_path / name)
    pd.testing.assert_frame_equal(back, frame, check_exact=True)


def test_plain_dates_and_no_rows(tmp_path):
    frame = pd.DataFrame({"ds": pd.to_datetime(["2024-01-31"]), "key": ["a"], "none": [None]})
    for rows, text in ((frame, "ds,key,none\n2024-01-31,a,\n"), (frame[:0], "ds,key,none\n")):
        write_table(rows, tmp_path / "a.csv")
        assert (tmp_path / "a.csv").read_text() == text
    with pytest.raises(HtsdlError, match=".csv or .parquet"):
        write_table(frame, tmp_path / "a.txt")
