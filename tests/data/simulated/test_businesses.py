import numpy as np
import pandas as pd

from htsdl import read
from htsdl.data.simulated.businesses import PER, STRUCTURE, simulate_businesses


def test_shape_and_habits():
    frame = simulate_businesses(400)
    panel = read(frame, STRUCTURE, per=PER, metadata=["kind"])
    assert (len(panel.hierarchy.levels[0]), panel.hierarchy.n_bottom) == (400, round(400 * 222_989 / 18_568))
    months = panel.values[:400].isfinite().sum(1)
    assert 24 <= months.min() < 28 and 116 < months.max() <= 120
    assert len(np.unique(np.bincount(panel.hierarchy.owner))) > 30
    assert 0.2 < (panel.bottom == 0).sum() / panel.bottom.isfinite().sum() < 0.4
    assert 0 < (frame.y < 0).mean() < 0.01
    goods = frame[(frame.purpose == "cost of goods") & (frame.y > 0)]
    profile = np.log(goods.y).groupby([goods.kind, goods.ds.dt.month], observed=True).mean()
    assert profile["landscaping"].idxmax() in (5, 6, 7) and profile["retail"].idxmax() in (10, 11, 12)


def test_the_seed_decides():
    pd.testing.assert_frame_equal(simulate_businesses(5, seed=1), simulate_businesses(5, seed=1))
    assert not simulate_businesses(5, seed=1).equals(simulate_businesses(5, seed=2))
