import numpy as np
import pandas as pd
import pytest

import htsdl


@pytest.fixture(scope="session")
def panel():
    """Twelve series in two planted shapes: departments w and x are busy at weekends, and y and z on weekdays."""
    index = pd.MultiIndex.from_product([list("ABC"), list("wxyz"), pd.date_range("2024-01-01", periods=70)])
    table = index.to_frame(index=False, name=["store", "dept", "ds"])
    busy = (table["ds"].dt.dayofweek > 4) == (table["dept"] < "y")
    table["y"] = np.random.default_rng(0).normal(20 + 10 * busy, 1.5)
    return htsdl.read(table, "store/dept", "ds", "y")
