import numpy as np
import pandas as pd
import pytest
import torch

import htsdl
from htsdl.data.gluonts import from_gluonts, to_gluonts
from htsdl.errors import HtsdlError


def table(freq):
    dates = pd.date_range("2020-01-01", periods=15, freq=freq)
    frame = pd.MultiIndex.from_product([["a/b", "c"], ["x", "y"], dates], names=["store", "dept", "ds"]).to_frame(False)
    frame = frame.assign(y=np.arange(60.0) ** 2, price=np.arange(60.0) % 7)
    frame.loc[(frame.ds > dates[-3]) | (frame.index == 20), "y"] = np.nan
    return frame.iloc[3:]


@pytest.mark.parametrize("freq", ["D", "W-FRI", "2W-SUN", "MS", "QS", "YS", "30min"])
def test_round_trip(freq):
    panel = htsdl.read(table(freq), "store*dept", "ds", "y", covariates={"price": "mean"})
    back = from_gluonts(to_gluonts(panel, 2), "store*dept", covariates={"price": "mean"})
    assert back.dates.equals(panel.dates)
    assert list(back.hierarchy.ids) == list(panel.hierarchy.ids)
    torch.testing.assert_close(back.values, panel.values, equal_nan=True)
    torch.testing.assert_close(back.covariate_values(15), panel.covariate_values(15))


def test_gluonts_takes_our_entries_and_we_take_its_own():
    from gluonts.dataset.common import ListDataset
    from gluonts.dataset.pandas import PandasDataset

    panel = htsdl.read(table("D"), "store*dept", "ds", "y", covariates={"price": "mean"})
    total, *others = ListDataset(to_gluonts(panel, 2), "D")
    assert (total["item_id"], len(others), total["feat_dynamic_real"].shape) == ("total", 8, (1, 15))
    assert total["target"] == pytest.approx(panel.values[0].numpy(), nan_ok=True)

    frame = table("D").query("store == 'c'").dropna().assign(item=lambda rows: rows.store + "/" + rows.dept)
    dataset = PandasDataset.from_long_dataframe(frame, item_id="item", timestamp="ds", target="y", freq="D")
    torch.testing.assert_close(from_gluonts(dataset, "store/dept").bottom, panel.bottom[2:])
    with pytest.raises(HtsdlError, match="'c/x' does not give the keys"):
        from_gluonts(dataset, "state/store/dept")
