import os
import signal
import sys
from dataclasses import replace

import cloudpickle
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import TensorDataset

from htsdl.errors import HtsdlError
from htsdl.runtime.ranks import in_group, on_every_rank, rank, world_size
from htsdl.runtime.settings import Runtime, Trainer
from htsdl.training.batches import Batches
from htsdl.training.module import TrainingModule
from htsdl.training.train import Schedule, seeded, train

cloudpickle.register_pickle_by_value(sys.modules[__name__])

SCHEDULE = Schedule(batch_size=7, learning_rate=0.05, validate_every=10, patience=3)


class Line(torch.nn.Module):
    # On the class, so that it is no part of the fingerprint.
    before_step = None

    def __init__(self, dropout=0.0):
        super().__init__()
        with seeded(0):
            self.layers = torch.nn.Sequential(torch.nn.Dropout(dropout), torch.nn.Linear(3, 1))
        self.unused = torch.nn.Parameter(torch.ones(1))

    def loss(self, batch):
        error = self.layers(batch[0])[:, 0] - batch[1]
        if self.training and Line.before_step:
            error = error * Line.before_step()
        return {"loss": error.square(), "absolute": error.abs()}


def data(count, seed=0, sign=1):
    x = torch.randn(count, 3, generator=torch.Generator().manual_seed(seed))
    return TensorDataset(x, sign * (x @ torch.tensor([1.0, -2.0, 0.5]) + 3))


def runtime(folder=None, steps=45, **options):
    return Runtime(trainer=Trainer("cpu", max_steps=steps, **options), workdir=folder and str(folder))


def at_step(monkeypatch, step, action):
    calls = []

    def hook():
        calls.append(1)
        return action() if len(calls) == step else 1.0

    monkeypatch.setattr(Line, "before_step", hook)
    return calls


def test_recovers_planted_weights_and_writes_nothing_without_a_workdir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network, stream = Line(), torch.get_rng_state()
    history = train(network, data(50), None, runtime(steps=255), SCHEDULE)
    assert network.layers[1].weight[0].tolist() == pytest.approx([1, -2, 0.5], abs=0.01)
    assert history.steps == history.best_step == 255
    assert not list(tmp_path.iterdir())
    assert torch.equal(stream, torch.get_rng_state())


def test_stops_early_and_keeps_the_best_weights(tmp_path):
    network, held_out = Line(), data(9, sign=-1)
    history = train(network, data(50), held_out, runtime(tmp_path, 500), SCHEDULE)
    assert (history.steps, history.best_step) == (30, 0)
    assert network.loss(held_out[:])["loss"].mean().item() == pytest.approx(history.validation[0][1])
    (best,) = tmp_path.glob("checkpoints/*/best.ckpt")
    assert TrainingModule.load_from_checkpoint(best, network=Line()).network.layers[1].bias == network.layers[1].bias
    torch.testing.assert_close(torch.load(best)["state_dict"], dict(network.state_dict(prefix="network.")))
    log = pd.read_csv(tmp_path / "log.csv")
    assert log[log.name == "validation_loss"].value.tolist() == pytest.approx([v for _, v in history.validation])
    assert "train_absolute" in set(log.name)


@pytest.mark.parametrize(("kill", "raised"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)])
def test_a_killed_run_resumes_and_ends_where_a_whole_one_does(tmp_path, monkeypatch, request, kill, raised):
    # A process that a script starts in the background inherits an ignored SIGINT.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    schedule, whole, resumed = replace(SCHEDULE, average=0.9), Line(0.1), Line(0.1)
    expected = train(whole, data(50), data(9, 1), runtime(), schedule)
    assert [step for step, _ in expected.validation] == [0, 10, 20, 30, 40, 45]
    at_step(monkeypatch, 25, lambda: signal.raise_signal(kill) or 1.0)
    with pytest.raises(raised) as stop:
        train(Line(0.1), data(50), data(9, 1), runtime(tmp_path), schedule)
    assert raised is KeyboardInterrupt or stop.value.code == 143
    calls = at_step(monkeypatch, 0, None)
    assert train(resumed, data(50), data(9, 1), runtime(tmp_path), schedule) == expected
    assert len(calls) == 25
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_other_data_or_options_never_resume(tmp_path, monkeypatch):
    base = dict(examples=data(50), validation=data(9, 1), runtime=runtime(tmp_path, 5), schedule=SCHEDULE)
    train(Line(), **base)
    changes = [
        ({}, 0),
        ({"examples": data(50, 2)}, 5),
        ({"validation": data(9, 2)}, 5),
        ({"network": Line(0.2)}, 5),
        ({"schedule": replace(SCHEDULE, learning_rate=0.01)}, 5),
        ({"runtime": replace(base["runtime"], seed=1)}, 5),
    ]
    for change, steps in changes:
        calls = at_step(monkeypatch, 0, None)
        train(**{"network": Line(), **base, **change})
        assert len(calls) == steps, change


def test_a_checkpoint_that_holds_code_is_not_run(tmp_path, caplog):
    class Planted:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    expected = train(Line(), data(50), None, runtime(tmp_path, 5), SCHEDULE)
    (path,) = tmp_path.glob("checkpoints/*/last.ckpt")
    torch.save({**torch.load(path), "extra": Planted()}, path)
    assert train(Line(), data(50), None, runtime(tmp_path, 5), SCHEDULE) == expected
    assert not (tmp_path / "ran").exists()
    assert "starts afresh" in caplog.text


def test_nan_stops_with_the_step_and_keeps_the_last_good_checkpoint(tmp_path, monkeypatch):
    at_step(monkeypatch, 23, lambda: torch.nan)
    with pytest.raises(HtsdlError, match=r"step 23.*learning_rate.*last\.ckpt"):
        train(Line(), data(50), data(9, 1), runtime(tmp_path), SCHEDULE)
    state = torch.load(next(tmp_path.glob("checkpoints/*/last.ckpt")))
    assert state["global_step"] == 20
    assert all(value.isfinite().all() for value in state["state_dict"].values())


@given(st.integers(1, 30), st.integers(1, 12), st.integers(1, 5))
def test_shards_count_every_example_once(count, size, ranks):
    for seed in (None, 3):
        loaders = [Batches(torch.arange(count), size, own, ranks, seed) for own in range(ranks)]
        steps = range(len(loaders[0]) if seed is None else count)
        weights = torch.zeros(count)
        for shard in (loader[step] for loader in loaders for step in steps):
            weights.index_add_(0, shard.batch, torch.full((len(shard.batch),), shard.weight))
        assert weights.tolist() == pytest.approx([1 / count if seed is None else 1] * count)


def test_two_processes_match_one_on_uneven_shards(tmp_path):
    def trials(folder):
        results = []
        for size in (7, 1):
            network = Line()
            history = train(network, data(50), data(9, 1), runtime(folder), replace(SCHEDULE, batch_size=size))
            optimizer = torch.load(max(folder.glob("*/*/last.ckpt"), key=os.path.getmtime)) if rank() == 0 else {}
            results.append((network.state_dict(), history.validation, history.training, optimizer))
        Line.before_step = lambda: torch.nan if rank() == world_size() - 1 else 1.0
        try:
            with pytest.raises(HtsdlError, match="step 1:"):
                train(Line(), data(50), None, runtime(), SCHEDULE)
        finally:
            Line.before_step = None
        return world_size(), results

    size, shared = on_every_rank(lambda: trials(tmp_path / f"rank{rank()}"), Trainer("cpu", 2))
    assert size == 2
    assert not in_group()
    assert [path.name for path in tmp_path.iterdir()] == ["rank0"]
    for two, one in zip(shared, trials(tmp_path / "alone")[1]):
        torch.testing.assert_close(two[:3], one[:3], rtol=1e-5, atol=1e-5)
        # Adam's first moment is a moving average of the gradients, so this also pins their size.
        for key, state in one[3]["optimizer_states"][0]["state"].items():
            torch.testing.assert_close(
                two[3]["optimizer_states"][0]["state"][key]["exp_avg"], state["exp_avg"], rtol=1e-5, atol=1e-5
            )


@pytest.mark.parametrize(
    "option",
    [*({"max_steps": bad} for bad in (0, 2.5, None)), {"devices": 0}, {"precision": "8"}, {"accelerator": "tpu"}],
)
def test_bad_trainer_options_are_named(option):
    with pytest.raises(HtsdlError, match=f"trainer.{next(iter(option))}"):
        Trainer(**option)
