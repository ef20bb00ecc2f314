"""Random tables in random forms read back, and the parsers fail with our own error alone.

`HTSDL_FUZZ=20` runs twenty times as many examples.
"""

import contextlib
import csv
import gzip
import io
import os

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from htsdl import HtsdlError, read
from htsdl.data.counting.totals import mentions_total
from htsdl.data.notes import Notes
from htsdl.data.parsing.dates import parse_dates
from htsdl.data.parsing.form import DATE_FORMATS, Form
from htsdl.data.writing.tables import write_table

EFFORT = int(os.environ.get("HTSDL_FUZZ", 1))
KEYS = st.text("abNA07 /*\\\"',;|=+-@éß東", min_size=1, max_size=5).filter(
    lambda k: k == k.strip() and not mentions_total(k)
)
DATES = {
    "h": ["%Y-%m-%d %H:%M", "%d %b %Y %I:%M %p"],
    "D": ["%Y-%m-%d", "%d.%m.%Y", "%Y%m%d", "%b %d, %Y"],
    "W-MON": ["%G-W%V", "%d/%m/%Y", "%m/%d/%y"],
    "MS": ["%Y-%m", "%b-%y", "%Y%m", "%m/%d/%Y"],
    "ME": ["%d/%m/%Y", "%m/%d/%Y"],
    "YS": ["%Y"],
}
NUMBERS = [
    repr,
    "{:,.2f}".format,
    lambda value: f"{value:,.2f} €".translate(str.maketrans(",.", ".,")),
    lambda value: f"(${-value:,.2f})" if value < 0 else f"${value:,.2f}",
    lambda value: f"{abs(value):,.2f}{'-' * (value < 0)}".translate(str.maketrans(",.", " ,")),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


@st.composite
def tables(draw):
    """A long frame with late starts and empty values, and its frequency."""
    keys = draw(st.lists(st.tuples(KEYS, KEYS), min_size=2, max_size=5, unique=True))
    freq, rng = draw(st.sampled_from(list(DATES))), np.random.default_rng(draw(st.integers(0, 999)))
    dates = pd.date_range(f"{rng.integers(1990, 2030)}-{rng.integers(1, 13)}", periods=rng.integers(14, 20), freq=freq)
    rows = [
        (*key, date, np.nan if t > start and rng.random() < 0.1 else round(rng.normal() * 10 ** rng.integers(7), 2))
        for key, start in zip(keys, [0, *rng.integers(0, 5, 4)])
        for t, date in enumerate(dates)
        if t >= start
    ]
    frame = pd.DataFrame(rows, columns=["group", "item", "date", "amount"])
    return frame.assign(amount=frame.amount.mask(frame.date == dates[-1], 1.25)), freq


@settings(max_examples=40 * EFFORT)
@given(tables(), st.data())
def test_any_form_reads_as_its_clean_twin(folder, assert_same, table, data):
    def choose(*options):
        return data.draw(st.sampled_from(options))

    frame, freq = table
    number, missing, pattern = choose(*NUMBERS), choose("", "NA", "#N/A"), choose(*DATES[freq])
    written = frame.assign(amount=[missing if np.isnan(value) else number(value) for value in frame.amount])
    for key in ("group", "item"):
        written[key] = written[key].str.replace(r"^('+[=+\-@])", r"'\1", regex=True)
    if choose("long", "dates") == "dates":
        written = written.pivot(index=["group", "item"], columns="date", values="amount").fillna("")
        written = written.rename(columns=lambda date: date.strftime(pattern)).reset_index()
    else:
        written = written.assign(date=written.date.dt.strftime(pattern)).sample(frac=1, random_state=0)
        written = written[data.draw(st.permutations(list(written)))]
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=choose(*",;\t|"), lineterminator=choose("\n", "\r\n", "\r"), quoting=choose(0, 1)
    )
    writer.writerows(choose([], [["Sales, by item"], []]))
    writer.writerows([list(map(choose(str, str.upper, " {} ".format), written)), *written.to_numpy()])
    writer.writerows(choose([], [[], ["Source: ledger"]]))
    (folder / "a.csv").write_bytes(
        choose(bytes, gzip.compress)(text.getvalue().encode(choose("utf-8", "utf-8-sig", "utf-16")))
    )
    assert_same(read(folder / "a.csv", "group/item"), read(frame, "group/item", "date", "amount"))


@settings(max_examples=20 * EFFORT)
@given(tables(), st.sampled_from(["a.csv", "a.parquet"]))
def test_what_we_write_reads_back(folder, assert_same, table, name):
    panel = read(table[0], "group/item")
    for frame in (panel.to_frame(), panel.to_nixtla(-1)):
        write_table(frame, folder / name)
        assert_same(read(folder / name, "group/item"), panel)


PIECES = [
    *"0123456789-/.:, TZQW+_'",
    "2024",
    "0024",
    "12",
    "31",
    "99",
    "00",
    "Jan",
    "mar",
    "pm",
    "d_",
    "٣",
    "²",
    "e",
    "\0",
]
NEAR_DATES = st.lists(st.sampled_from(PIECES), max_size=12).map("".join)
TIMES = st.one_of(
    st.lists(NEAR_DATES | st.text(max_size=8), min_size=1, max_size=3),
    st.lists(
        st.from_regex(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}( \d\d:\d\d(Z|[-+]\d\d)?)?", fullmatch=True),
        min_size=1,
        max_size=3,
    ),
    st.lists(st.integers(-(2**63), 2**63 - 1), min_size=1, max_size=4),
    st.lists(st.integers(0, 10**14) | st.integers(190000, 210000) | st.floats(), min_size=1, max_size=4),
    st.lists(st.datetimes(), min_size=1, max_size=4),
)


@settings(max_examples=300 * EFFORT)
@given(st.lists(NEAR_DATES, min_size=1, max_size=2), st.sampled_from([None, *DATE_FORMATS, "%d/%m/%Y", "%Y%Y", "%"]))
def test_the_date_parser_fails_with_our_error_alone(texts, date_format):
    with contextlib.suppress(HtsdlError):
        dates = parse_dates(pa.array(texts), Form(date_format=date_format), str, Notes()).values
        assert len(dates) == len(texts) and not dates.hasnans


@settings(max_examples=150 * EFFORT)
@given(TIMES, st.sampled_from([None, None, "h", "D", "B", "W", "M", "Y", 2]), st.sampled_from([None, "America/Havana"]))
def test_any_times_give_a_panel_or_our_error(times, freq, timezone):
    with contextlib.suppress(HtsdlError):
        frame = pd.DataFrame({"ds": pd.Series(times, dtype=object), "y": 1.0})
        panel = read(frame, [], freq=freq, timezone=timezone, limits={"length": 2000})
        assert len(panel.dates) == panel.length > 0


DAMAGE = st.tuples(
    st.integers(0, 200), st.integers(0, 12), st.binary(max_size=3) | st.sampled_from([b'"', b"\n", b",", b";"])
)


@settings(max_examples=100 * EFFORT)
@given(st.lists(DAMAGE, min_size=1, max_size=4), st.booleans())
def test_a_damaged_file_gives_a_panel_or_our_error(folder, damage, wide):
    data = b"key,date,y\n" + b"".join(
        b"%c,2024-01-0%d,%d.5\n" % (key, day, day) for key in b"ab" for day in range(1, 5)
    )
    data = b"key,2024-01,2024-02,2024-03\na,1,2,3\nb,4,,6\nTotal,5,2,9\n" if wide else data
    for at, cut, inserted in damage:
        at %= len(data) + 1
        data = data[:at] + inserted + data[at + cut :]
    (folder / "damaged.csv").write_bytes(data)
    with contextlib.suppress(HtsdlError):
        assert read(folder / "damaged.csv").bottom.isfinite().any()
