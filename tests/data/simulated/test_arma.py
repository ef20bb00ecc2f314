import numpy as np
import pytest
from statsmodels.tsa.arima_process import arma_acovf

from htsdl import HtsdlError
from htsdl.data.simulated.arma import simulate_arma


@pytest.mark.parametrize(("levels", "sizes"), [(2, [120, 480]), (4, [120, 240, 480, 960])])
def test_shapes_and_lengths(levels, sizes):
    panel = simulate_arma(levels)
    assert [len(level) for level in panel.hierarchy.levels] == sizes
    lengths = panel.bottom.isfinite().sum(1).reshape(120, -1)
    assert (lengths == lengths[:, :1]).all() and 80 <= lengths.min() < 100 and 280 < lengths.max() <= 300


def test_means_and_autocovariances_are_those_of_the_process():
    panel = simulate_arma(lengths=(300, 300), spacing=1.5)
    noise = panel.bottom.numpy() - 1.5 * panel.metadata[["label"]].to_numpy() / (1 - 0.75 + 0.25)
    found = [(noise[:, lag:] * noise[:, : 300 - lag]).mean() for lag in range(4)]
    np.testing.assert_allclose(found, arma_acovf([1, -0.75, 0.25], [1, 0.65, 0.35], 4), atol=0.1)


@pytest.mark.parametrize("options", [{"levels": 3}, {"members": 0}, {"lengths": (9, 5)}])
def test_bad_sizes_are_refused(options):
    with pytest.raises(HtsdlError):
        simulate_arma(**options)
