import numpy as np
import pandas as pd
import pytest

from htsdl.data.read import read

SERIES = [("North", "Köln"), ("North", "Zürich"), ("South", "New York"), ("South", "Rome")]


def _sales(dates=None):
    dates = pd.date_range("2023-01-06", periods=16, freq="W-FRI") if dates is None else dates
    frame = pd.DataFrame([(*keys, date) for keys in SERIES for date in dates], columns=["region", "store", "date"])
    return frame.assign(sales=np.random.default_rng(0).normal(1500, 1400, len(frame)).round(2))


def _assert_same(panel, twin):
    assert list(panel.hierarchy.ids) == list(twin.hierarchy.ids)
    assert list(panel.dates) == list(twin.dates)
    assert (panel.calendar.season, panel.calendar.cycles) == (twin.calendar.season, twin.calendar.cycles)
    np.testing.assert_array_equal(panel.start, twin.start)
    np.testing.assert_array_equal(panel.bottom, twin.bottom)


@pytest.fixture(scope="session")
def make_sales():
    return _sales


@pytest.fixture(scope="session")
def assert_same():
    return _assert_same


@pytest.fixture
def sales():
    return _sales()


@pytest.fixture(scope="session")
def clean():
    return read(_sales(), "region/store", "date", "sales")


@pytest.fixture
def save(tmp_path):
    def save(content, name="sales.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save
