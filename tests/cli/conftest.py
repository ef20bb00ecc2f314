import numpy as np
import pandas as pd
import pytest

from htsdl.cli.main import main


@pytest.fixture
def sales(tmp_path, monkeypatch):
    """A table of 2 stores by 3 departments over 70 days, saved as sales.csv in an otherwise empty working folder."""
    monkeypatch.chdir(tmp_path)
    index = pd.MultiIndex.from_product([["north", "south"], ["a", "b", "c"], pd.date_range("2024-01-01", periods=70)])
    table = index.to_frame(index=False, name=["store", "dept", "date"])
    table["units"] = np.random.default_rng(0).poisson(20 + 10 * (table["date"].dt.dayofweek > 4)).astype(float)
    table.to_csv("sales.csv", index=False)
    return table


@pytest.fixture
def keys():
    return ["data.path=sales.csv", "data.structure=store*dept", "data.time=date", "data.target=units", "horizon=3"]


@pytest.fixture
def htsdl(capsys):
    """Run a command line in this process, check its status, and return what it printed."""

    def run(*words, status=0):
        returned, printed = main(list(words)), capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run
