from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import htsdl
from htsdl.adapting.cluster_means import cluster_means
from htsdl.boosting.correction import votes_at
from htsdl.boosting.examples import Sampling
from htsdl.boosting.features import Inputs
from htsdl.boosting.forecaster import Boosted
from htsdl.boosting.network import Corrector, Rows, Shape
from htsdl.cli.config import compose, hydra_session
from htsdl.cli.overrides import translate
from htsdl.errors import HtsdlError
from htsdl.forecasting.blend import Blend

HORIZON, LENGTH = 7, 280
SMALL = Sampling(origins=40, fits=4, rows=8000)


def sales(together=0.6, items=12):
    """A flyer and a display sell `together` more when they coincide, and nothing alone. Sundays are shut."""
    rng, dates = np.random.default_rng(0), pd.date_range("2023-01-02", periods=LENGTH + 2 * HORIZON)
    table = pd.MultiIndex.from_product([range(items), dates]).to_frame(index=False, name=["item", "ds"])
    table["flyer"], table["display"] = (rng.random((2, len(table))) < 0.4).astype(float)
    truth = 100 * (1 + together * table["flyer"] * table["display"]) * (table["ds"].dt.dayofweek < 6)
    table["y"] = truth * rng.normal(1, 0.05, len(table))
    table["group"], table["item"] = "g" + (table["item"] % 3).astype(str), "i" + table["item"].astype(str)
    return htsdl.read(table, "group/item", "ds", "y", covariates=["flyer", "display"], holidays="DE")


def fitted(panel, **options):
    forecaster = Boosted(steps=200, hidden_size=16, learning_rate=0.01, sampling=SMALL)
    return htsdl.Pipeline(HORIZON, forecaster=forecaster, **options).fit(panel.until(LENGTH))


@pytest.fixture(scope="module")
def model():
    return fitted(sales())


def error(forecast, panel, origin=LENGTH):
    return float((forecast.mean - panel.values[:, origin : origin + HORIZON])[4:].square().mean().sqrt())


def test_it_learns_an_interaction_that_the_default_misses(model):
    panel = sales()
    default = htsdl.Pipeline(HORIZON).fit(panel.until(LENGTH))
    assert error(model.predict(), panel) < 0.75 * error(default.predict(), panel)
    later = LENGTH + HORIZON
    newer, plain = (each.predict(panel.until(later)) for each in (model, default))
    assert error(newer, panel, later) < 0.75 * error(plain, panel, later)
    widths = [each.quantiles([0.1, 0.9])[4:].diff().mean() for each in (newer, plain)]
    assert widths[0] < 0.85 * widths[1]


def test_it_adds_up_keeps_closures_and_explains_itself(model):
    forecast, default = model.predict(), htsdl.Pipeline(HORIZON).fit(sales().until(LENGTH)).predict()
    torch.testing.assert_close(forecast.hierarchy.aggregate(forecast.mean[4:]), forecast.mean)
    assert not forecast.mean[:, 6].any() and not forecast.quantiles([0.99])[:, 6].any()
    parts, plain = forecast.explain(), default.explain()
    assert parts["network"].abs().mean() > 1
    np.testing.assert_allclose(parts[["baseline", "flyer"]], plain[["baseline", "flyer"]], atol=1e-9)


def test_it_saves_whole_and_takes_new_series_and_other_plans(model, tmp_path):
    model.save(tmp_path)
    loaded = htsdl.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.predict().to_frame([0.1, 0.9]), model.predict().to_frame([0.1, 0.9]))
    assert loaded.predict(sales(items=14).until(LENGTH)).mean.isfinite().all()

    def planned(flyer, display):
        panel, covariates = sales().until(LENGTH), {}
        for (name, each), value in zip(panel.covariates.items(), (flyer, display)):
            covariates[name] = replace(each, values=each.values.index_fill(1, torch.tensor(LENGTH + 2), value))
        return loaded.predict(replace(panel, covariates=covariates)).mean[4:, 2].mean()

    assert planned(1, 1) - planned(1, 0) - planned(0, 1) + planned(0, 0) > 25


def test_a_network_that_has_learned_the_wrong_thing_gets_no_share(monkeypatch):
    record = Boosted.record

    def reversed_later(self, *given):
        found = record(self, *given)
        return found._replace(trials=[each._replace(error=-each.error) for each in found.trials])

    monkeypatch.setattr(Boosted, "record", reversed_later)
    default = htsdl.Pipeline(HORIZON).fit(sales().until(LENGTH)).predict()
    assert torch.equal(fitted(sales()).predict().base.mean, default.base.mean)


def test_the_factor_on_the_deviation_moves_no_mean(model):
    model, panel = deepcopy(model), sales().until(LENGTH)
    before = model.predict(panel)
    model.forecaster.correction_.shares[2] = 0
    after = model.predict(panel)
    assert not torch.allclose(after.base.deviation, before.base.deviation, rtol=0.1)
    torch.testing.assert_close(after.mean, before.mean)


def test_it_costs_next_to_nothing_where_there_is_only_noise():
    panel = sales(together=0.0)
    default = htsdl.Pipeline(HORIZON).fit(panel.until(LENGTH))
    assert error(fitted(panel).predict(), panel) < 1.02 * error(default.predict(), panel)


def test_the_bold_move_needs_four_horizons_of_evidence(model):
    assert model.forecaster.correction_.shares[1, -1] > 0.5
    forecaster = Boosted(steps=100, hidden_size=16, learning_rate=0.01, sampling=SMALL)
    careful, bold, _ = htsdl.Pipeline(28, forecaster=forecaster).fit(sales().until(240)).forecaster.correction_.shares
    assert careful[-1] > 0.5 and not bold.any()


def test_each_linear_rule_is_a_weighted_ridge_regression_on_its_own_rows():
    rng = np.random.default_rng(0)
    signals, weight = rng.normal(size=(500, 3)) * [1, 0.5, 0.1], rng.random(500)
    errors, votes = (
        (signals @ [0.5, -0.5, 1] + rng.normal(0, 0.2, 500)).clip(-3, 3),
        np.arange(500)[:, None] < [99, 500],
    )
    given, error, vote, weights = (torch.tensor(each).float() for each in (signals, errors, votes, weight))
    network = Corrector(Shape(3, 0, 0, 2, 4), penalty=0.3)
    network.solve(Rows(Inputs(given, given[:, :0], given[:, :0].int()), error, vote), weights)
    for rule, own in zip(network.linear.T, votes.T):
        root = np.sqrt(weight[own] / weight[own].sum())
        design = signals[own] * root[:, None]
        squares = (design**2).sum(0)
        design = np.vstack([design, np.diag(np.sqrt(0.3 * (squares / squares.mean() + 0.02)))])
        np.testing.assert_allclose(rule, np.linalg.lstsq(design, np.pad(errors[own] * root, (0, 3)))[0], rtol=1e-3)


def test_no_input_or_judging_member_sees_a_date_after_its_origin():
    def learned(panel):
        series, forecaster = cluster_means(panel, (None,) * 3, HORIZON).series, Boosted(steps=3, sampling=SMALL)
        return forecaster.record(series, HORIZON, 0)

    panel, cut = sales().until(LENGTH), 245
    other = replace(panel, bottom=torch.cat([panel.bottom[:, :cut], 2 * panel.bottom[:, cut:].flip(0)], 1))
    (cells, _, cuts, _), (changed, *_) = learned(panel), learned(other)
    early = cells.origin <= cut
    assert early.any() and not torch.equal(cells.inputs.signals, changed.inputs.signals)
    for first, second in zip(cells.inputs, changed.inputs):
        torch.testing.assert_close(first[early], second[early], atol=1e-4, rtol=1e-4)
    learns, judges = cells.column[:, None] < cuts, votes_at(cells.origin, cuts) > 0
    assert judges.any() and not (learns & judges).any()


@pytest.mark.parametrize("length", [3, 9])
def test_a_history_too_short_to_learn_from_gets_the_default(length):
    panel = sales().until(length)
    best, fast = (htsdl.Pipeline(2, preset=name).fit(panel).predict().mean for name in ("best", "fast"))
    torch.testing.assert_close(best, fast)


def test_it_honours_the_limits_on_steps_and_time(tmp_path):
    fitted(sales(), trainer={"name": "cpu", "max_steps": 3}, workdir=str(tmp_path))
    assert pd.read_csv(tmp_path / "log.csv").query("stage == 'boosted'")["step"].max() == 3
    assert fitted(sales(), trainer={"name": "cpu", "max_time": 1e-6}).forecaster.correction_ is None


def test_a_named_stage_outranks_the_preset():
    assert type(htsdl.Pipeline(7, preset="best").forecaster) is Boosted
    assert type(htsdl.Pipeline(7, preset="best", forecaster="blend").forecaster) is Blend
    assert type(htsdl.Pipeline(7).forecaster) is Blend
    with hydra_session() as hydra:

        def forecaster(*words):
            return compose(hydra, [translate(word, False) for word in words])["forecaster"]["_target_"].split(".")[-1]

        assert forecaster("preset=best", "forecaster.steps=5") == "Boosted"
        assert forecaster("forecaster=ets", "preset=best") == forecaster("preset=best", "forecaster=ets") == "ETS"
        assert forecaster("preset=best", "experiment=end_to_end") == "DeepAR"
        with pytest.raises(HtsdlError, match="Did you mean 'best'"):
            forecaster("preset=bset")
    with pytest.raises(HtsdlError, match="Did you mean 'best'"):
        htsdl.Pipeline(7, preset="bset")
    with pytest.raises(HtsdlError, match="held_out"):
        Boosted(held_out=1.0)
