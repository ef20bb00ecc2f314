import numpy as np
import pandas as pd
import pytest
import torch

from htsdl.data.calendar import Calendar
from htsdl.data.panel import Panel
from htsdl.hierarchy.formula import parse_structure
from htsdl.hierarchy.hierarchy import Hierarchy

MONTHS = Calendar("2015-01-01T00:00:00", "MS", 12, (12.0,))


def _planted(shops=36, length=48, noise=0.3, seed=0, structure="aisle/item"):
    """Shops of three kinds, which peak in February, June and October, with two aisles of two items each."""
    rng = np.random.default_rng(seed)
    names = ["shop", *structure.replace("*", "/").split("/")]
    ranges = [range(shops), range(2), range(2)] if len(names) == 3 else [range(shops), range(4)]
    keys = pd.MultiIndex.from_product(ranges, names=names).to_frame(index=False)
    kind = keys["shop"].to_numpy() % 3
    wave = np.cos(2 * np.pi * (np.arange(length) - 1 - 4 * kind[:, None]) / 12)
    values = (6 + wave + noise * rng.standard_normal(wave.shape)) * rng.uniform(1, 9, (len(keys), 1))
    hierarchy = Hierarchy.from_keys(keys, parse_structure(structure), per="shop")
    metadata = pd.DataFrame({"kind": np.array(["Ski hire", "Beach hire", "Cider press"])[kind]})
    return Panel(
        hierarchy, MONTHS, torch.from_numpy(values), torch.zeros(len(keys), dtype=torch.long), metadata=metadata
    )


@pytest.fixture(scope="session")
def planted():
    return _planted
