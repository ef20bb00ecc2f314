import numpy as np
import pytest
import torch

from htsdl.clustering.solvers.window import SCALINGS, windows

NAN = float("nan")


def rows(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_a_late_start_is_padding_and_a_hole_is_filled():
    series = windows(rows([9, NAN, NAN, 1, 2, 3], [9, 1, NAN, NAN, 4, NAN]), 5, "none")
    assert series.lengths.tolist() == [3, 5]
    assert series.values[0, :3].tolist() == [1, 2, 3] and series.values[1].tolist() == [1, 2, 3, 4, 2.5]


@pytest.mark.parametrize("scaling", SCALINGS[:-1])
def test_constant_zero_unstarted_and_single_points_are_flat(scaling):
    series = windows(rows([0.1] * 7, [0] * 7, [NAN] * 7, [NAN] * 6 + [5], [-3e9] * 7), 7, scaling)
    assert not series.values.any() and series.lengths.tolist() == [7, 7, 7, 1, 7]


def test_a_spike_does_not_erase_the_pattern():
    wave = np.sin(np.arange(60.0))
    spiked = rows(np.where(np.arange(60) == 20, 1e6, wave).tolist())
    kept = {name: np.corrcoef(windows(spiked, 60, name).values[0], wave)[0, 1] for name in ("robust", "standard")}
    assert kept["robust"] > 0.85 and kept["standard"] < 0.3


def test_rare_sales_are_not_clipped_away():
    assert windows(rows([0] * 39 + [2]), 40, "robust").values[0, -1] > 5
