import numpy as np
import pandas as pd
import pytest

from htsdl.pipeline.sharding import split


@pytest.fixture
def small_shards(monkeypatch):
    """Two shards of the `ledgers`."""
    for name, value in {"MOST_CELLS": 1, "LEAST_SERIES": 1, "LEAST_OWNERS": 3}.items():
        monkeypatch.setattr(split, name, value)


@pytest.fixture
def ledgers():
    """Months of eight shops of unequal size, with a promotion. One series is young, and one has a spike."""
    rng, dates, frames = np.random.default_rng(0), pd.date_range("2020-01-01", periods=39, freq="MS"), []
    for shop in range(8):
        for item in range(2 + shop % 3):
            promo = (rng.random(len(dates)) < 0.25).astype(int)
            y = rng.poisson((20 + 9 * shop + item) * (1 + 0.4 * np.sin(dates.month / 1.9 + item)) * (1 + promo))
            y = np.where(np.arange(len(dates)) < 36, y, np.nan)
            y[33] *= 12 if (shop, item) == (4, 1) else 1
            keys = {"shop": f"s{shop}", "dept": f"d{item // 2}", "item": f"i{item}"}
            frames.append(pd.DataFrame({**keys, "ds": dates, "y": y, "promo": promo})[33 * ((shop, item) == (5, 0)) :])
    return pd.concat(frames, ignore_index=True)
