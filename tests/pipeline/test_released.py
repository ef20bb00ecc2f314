"""What has been released keeps working: saved models, import paths and `_target_`s."""

import runpy
from pathlib import Path
from pkgutil import resolve_name

import pandas as pd
import pytest

MODELS = Path(__file__).with_name("models")
forecast = runpy.run_path(str(MODELS / "record.py"))["forecast"]


@pytest.mark.parametrize("folder", sorted(MODELS.glob("format-*")), ids=lambda folder: folder.name)
def test_a_recorded_model_gives_its_forecast(folder):
    expected = pd.read_csv(folder / "expected.csv", parse_dates=["ds"])
    pd.testing.assert_frame_equal(forecast(folder), expected, rtol=1e-4, check_dtype=False)


def test_every_documented_path_and_released_target_resolves():
    for path in (MODELS.parent / "released_paths.txt").read_text().split():
        assert resolve_name(path) is not None
