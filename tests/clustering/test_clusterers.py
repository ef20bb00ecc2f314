"""What holds for every clusterer, and then what sets each apart."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from htsdl import HtsdlError
from htsdl.clustering.anchored import Anchored
from htsdl.clustering.concat import Concat, concatenate
from htsdl.clustering.differentiable import Differentiable
from htsdl.clustering.dtcr import DTCR
from htsdl.clustering.levelwise import Levelwise
from htsdl.clustering.multilevel import Multilevel
from htsdl.clustering.solvers.series import Series
from htsdl.clustering.two_level import TwoLevel
from htsdl.clustering.unclustered import Unclustered
from htsdl.data.panel import Panel
from htsdl.metrics.agreement import agreement_by_level
from htsdl.pipeline.parts import build
from htsdl.runtime.settings import Runtime
from htsdl.saving import store

KINDS = {
    "anchored": Anchored,
    "levelwise": Levelwise,
    "multilevel": Multilevel,
    "two_level": TwoLevel,
    "concat": Concat,
    "differentiable": Differentiable,
    "dtcr": DTCR,
}
QUICK = {"differentiable": {"steps": 2}, "dtcr": {"steps": 3, "hidden": (8, 4)}}
EXACT = ["anchored", "levelwise", "multilevel", "two_level", "concat"]


def make(name, **options):
    return KINDS[name](**QUICK.get(name, {}), **options)


def ari(panel, clustering):
    return agreement_by_level(panel, [level and level.labels for level in clustering], "kind")["ari"].tolist()


def with_values(panel, values):
    return replace(Panel.from_bottom(panel.hierarchy, panel.calendar, values), metadata=panel.metadata)


def assert_same(first, second, tolerance=1e-12):
    for one, other in zip(first, second, strict=True):
        assert (one is None) == (other is None)
        if one is not None:
            assert torch.equal(one.labels, other.labels)
            np.testing.assert_allclose(one.memberships, other.memberships, rtol=0, atol=tolerance)
            np.testing.assert_allclose(one.barycenters, other.barycenters, rtol=0, atol=tolerance)


def assert_valid(panel, clustering):
    for level, clusters in zip(panel.hierarchy.levels, clustering, strict=True):
        if clusters is not None:
            assert clusters.memberships.shape == (len(level), len(clusters.barycenters))
            assert clusters.memberships.dtype == torch.float64 and clusters.barycenters.isfinite().all()
            np.testing.assert_allclose(clusters.memberships.sum(1), 1)
            assert 0 <= clusters.labels.min() <= clusters.labels.max() < len(clusters.barycenters)
            assert all((np.diff(loop) <= 1e-12 * loop[0]).all() for loop in clusters.objective)


@pytest.fixture(scope="module")
def untidy(planted):
    panel = planted(noise=1.0)
    values = panel.bottom.clone()
    values[:4], values[4], values[5], values[6] = torch.nan, 0.0, 0.1, torch.nan
    values[7, :-1], values[8, :30], values[9, 10:20], values[10, -5:] = torch.nan, torch.nan, torch.nan, torch.nan
    values[11, 7], values[12] = 1e9, -values[12]
    return with_values(panel, values)


@pytest.mark.parametrize("name", KINDS)
def test_on_untidy_series_fit_gives_what_assign_and_a_reloaded_model_give(name, untidy, tmp_path):
    clusterer = make(name)
    clustering = clusterer.fit(untidy, Runtime())
    assert all(level is not None for level in clustering)
    assert_valid(untidy, clustering)
    assert_same(clustering, clusterer.assign(untidy))
    store.save(clusterer, tmp_path / "model")
    assert_same(clustering, store.load(tmp_path / "model").assign(untidy))
    for origin in (0, 1, 17):
        assert_valid(untidy, clusterer.assign(untidy.until(origin)))


@pytest.mark.parametrize("name", KINDS)
def test_the_config_holds_the_defaults_of_the_class(name):
    assert build("clusterer", name) == KINDS[name]()


@pytest.mark.parametrize("name", EXACT)
def test_planted_clusters_and_their_number_are_found(name, planted):
    panel = planted()
    assert ari(panel, make(name).fit(panel, Runtime())) == [1, 1, 1]


@pytest.mark.parametrize("name", KINDS)
def test_identical_series_make_one_cluster(name, planted):
    panel = planted(length=12)
    clustering = make(name).fit(with_values(panel, torch.zeros_like(panel.bottom)), Runtime())
    assert [len(level.barycenters) for level in clustering] == [1, 1, 1]


@pytest.mark.parametrize("name", EXACT)
def test_units_and_threads_change_nothing(name, untidy):
    first, threads = make(name).fit(untidy, Runtime()), torch.get_num_threads()
    torch.set_num_threads(threads + 2)
    try:
        assert_same(first, make(name).fit(with_values(untidy, untidy.bottom * 1234.567e-9), Runtime()))
    finally:
        torch.set_num_threads(threads)


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from(EXACT), st.sampled_from([None, 0, "auto"]), st.sampled_from([None, 2, 50]))
def test_the_objective_never_rises_at_a_fixed_k(planted, seed, name, band, count):
    rng = np.random.default_rng(seed)
    panel = planted(int(rng.integers(1, 9)), int(rng.integers(1, 15)), 2.0, seed, "aisle*item")
    values = panel.bottom.masked_fill(torch.from_numpy(rng.random(panel.bottom.shape) < 0.3), torch.nan)
    panel = with_values(panel, values)
    assert_valid(panel, make(name, band=band, n_clusters=count, min_nodes=1, tol=1e-6).fit(panel, Runtime(seed)))


@pytest.mark.parametrize("length", [20, 48, 51, 54, 65])
def test_other_series_on_a_longer_or_shorter_panel_join_the_cluster_of_their_season(planted, length):
    clusterer = Multilevel()
    fitted = clusterer.fit(planted(), Runtime())
    newer = planted(shops=6, length=length, seed=1)
    later = Panel.from_bottom(newer.hierarchy, newer.calendar.shifted(5), newer.bottom[:, 5:])
    for panel in (newer, later):
        for level, known in zip(clusterer.assign(panel), fitted):
            assert torch.equal(level.labels, known.labels[: len(level.labels)])


def test_a_series_that_starts_after_the_fit_finds_its_season(planted):
    clusterer = Multilevel()
    fitted = clusterer.fit(planted(), Runtime())[-1]
    newer = planted(shops=6, length=58, noise=0.1, seed=1)
    values = newer.bottom.index_fill(1, torch.arange(48), torch.nan)
    assert torch.equal(clusterer.assign(with_values(newer, values))[-1].labels, fitted.labels[:24])


def test_only_the_window_counts(planted):
    panel = planted(length=120)
    changed = with_values(panel, panel.bottom.index_fill(1, torch.arange(36), 1e6))
    assert_same(Multilevel().fit(panel, Runtime()), Multilevel().fit(changed, Runtime()))


def test_a_sample_is_fitted_and_every_node_assigned(planted):
    panel = planted(shops=600, length=24)
    assert ari(panel, Multilevel(sample=60).fit(panel, Runtime())) == [1, 1, 1]


def test_small_levels_and_those_above_the_sub_trees_are_forecast_directly(planted):
    panel = planted(length=12)
    for clusterer, expected in [
        (Multilevel(min_nodes=40), [False, True, True]),
        (Multilevel(depth=2), [False, True, True]),
        (Multilevel(depth=1), [False, False, True]),
        (Differentiable(min_nodes=999), [False] * 3),
        (DTCR(min_nodes=999), [False] * 3),
        (Unclustered(), [False] * 3),
    ]:
        assert [level is not None for level in clusterer.fit(panel, Runtime())] == expected


def test_small_clusters_are_removed(planted):
    panel = planted()
    panel = with_values(panel, panel.bottom.index_put((torch.tensor([0, 1]),), torch.arange(48.0).double()))
    sizes = [Levelwise(min_size=size).fit(panel, Runtime())[-1].labels.bincount().min() for size in (1, 3)]
    assert sizes[0] == 2 and sizes[1] > 40


@pytest.mark.parametrize(
    ("name", "sees"), [("anchored", True), ("multilevel", True), ("concat", True), ("levelwise", False)]
)
def test_children_tell_apart_totals_that_look_alike(planted, name, sees):
    """Each shop's items peak in opposite months, and cancel in the total."""
    panel = planted(structure="item", noise=0.0)
    wave = panel.bottom / panel.bottom.mean(1, keepdim=True) - 1
    noise = 0.02 * torch.randn(wave.shape, generator=torch.Generator().manual_seed(0))
    wave[8::12], wave[9::12], wave[10::12], wave[11::12] = 0, 0, 0, 0
    panel = with_values(panel, 1 + noise + wave * (-1) ** torch.arange(len(wave))[:, None])
    top = ari(panel, make(name, scaling="mean", n_clusters=None if sees else 3).fit(panel, Runtime()))[0]
    assert top > 0.9 if sees else top < 0.2


def test_the_top_calibrates_series_near_a_boundary(planted):
    panel = planted(shops=90, length=12, noise=1.3, structure="item")
    plain, calibrated, off = (
        clusterer.fit(panel, Runtime())
        for clusterer in (Multilevel(n_clusters=3), TwoLevel(n_clusters=3), TwoLevel(n_clusters=3, margin=0.0))
    )
    assert ari(panel, calibrated)[1] > ari(panel, plain)[1] + 0.05
    assert torch.equal(off[1].labels, off[1].memberships.argmax(1))


def test_sinkhorn_finds_the_same_clusters(planted):
    panel = planted(length=24, structure="item")
    assert ari(panel, Multilevel(transport="sinkhorn", n_clusters=3).fit(panel, Runtime())) == [1, 1]


def test_concatenation_skips_padding_orphans_and_children_past_the_limit():
    children = Series(torch.arange(1.0, 11.0).reshape(5, 2), torch.tensor([1, 2, 2, 2, 2]))
    joined = concatenate(children, torch.tensor([2, 0, 2, -1, 2]), 3, limit=2)
    assert joined.values.tolist() == [[3, 4, 0], [0, 0, 0], [1, 5, 6]] and joined.lengths.tolist() == [2, 1, 3]


@pytest.mark.parametrize(
    "options",
    [{"gamma": 0}, {"band": "wide"}, {"window": 0}, {"scaling": "z"}, {"fuzziness": 1}, {"transport": "lp"}],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(HtsdlError, match=f"clusterer.{next(iter(options))}"):
        Multilevel(**options)


def test_assigning_what_does_not_match_says_why(planted):
    panel, clusterer = planted(length=12), Multilevel()
    with pytest.raises(HtsdlError, match="fit first"):
        clusterer.assign(panel)
    clusterer.fit(panel, Runtime())
    with pytest.raises(HtsdlError, match="3 levels"):
        clusterer.assign(planted(structure="item"))
    with pytest.raises(HtsdlError, match="frequency"):
        clusterer.assign(replace(panel, calendar=replace(panel.calendar, freq="QS")))
