import pandas as pd
import pytest
import torch

import htsdl
from htsdl.training import precision
from htsdl.training.module import TrainingModule

SMALL = {"hidden_size": 4, "context": 4}
NETWORKS = {
    "deepar": {"forecaster": {"name": "deepar", **SMALL}},
    "lstnet": {"forecaster": {"name": "lstnet", **SMALL}},
    "dtcr": {"clusterer": {"name": "dtcr", "hidden": [3], "min_nodes": 4}, "forecaster": "naive", "adapter": "mix"},
    "end_to_end": {
        "clusterer": {"name": "levelwise", "min_nodes": 4},
        "forecaster": {"name": "deepar", **SMALL},
        "end_to_end": "crps",
    },
}


@pytest.fixture
def autocast(monkeypatch):
    """Whether each training step ran under autocast, with the device tried afresh."""
    seen, step = set(), TrainingModule.training_step
    monkeypatch.setattr(
        TrainingModule, "training_step", lambda *given: seen.add(torch.is_autocast_enabled("cpu")) or step(*given)
    )
    precision._trains_in_bfloat16.cache_clear()
    yield seen
    precision._trains_in_bfloat16.cache_clear()


def forecast(name, asked):
    dates = pd.date_range("2020-01-01", periods=30, freq="MS")
    rows = [(f"s{k}", date, 10 + k + (t * (k + 2)) % 5) for k in range(5) for t, date in enumerate(dates)]
    panel = htsdl.read(pd.DataFrame(rows, columns=["store", "ds", "y"]), "store", "ds", "y")
    trainer = {"name": "cpu", "precision": asked, "max_steps": 2}
    return htsdl.Pipeline(2, trainer=trainer, **NETWORKS[name]).fit(panel).predict().mean


@pytest.mark.parametrize("name", NETWORKS)
def test_bfloat16_trains_on_this_cpu_and_without_onednn(name, autocast, monkeypatch):
    here = forecast(name, "bf16-mixed")
    # PyTorch's own kernels emulate bfloat16 on any processor, so the mixed path is tested everywhere.
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    precision._trains_in_bfloat16.cache_clear()
    autocast.clear()
    emulated = forecast(name, "bf16-mixed")
    assert autocast == {True}
    torch.testing.assert_close(emulated, here, rtol=0.05, atol=0)


def test_a_cpu_without_the_kernel_trains_in_float32_and_says_so(autocast, monkeypatch, caplog):
    forward = torch.nn.LSTM.forward

    def as_without_avx512(*given):
        if torch.is_autocast_enabled("cpu"):
            raise RuntimeError("could not create a primitive descriptor")
        return forward(*given)

    monkeypatch.setattr(torch.nn.LSTM, "forward", as_without_avx512)
    assert torch.equal(forecast("deepar", "bf16-mixed"), forecast("deepar", "32-true"))
    assert autocast == {False} and caplog.text.count("cannot train in bfloat16") == 1
