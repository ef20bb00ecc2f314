import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from htsdl import HtsdlError, SoftDTWKMeans, soft_dtw
from htsdl.clustering.solvers.lloyd import refine
from htsdl.clustering.solvers.series import Divergence, Series
from htsdl.clustering.solvers.series_space import SeriesSpace


def bumps(lengths, seed=0):
    """One bump up, one down, or two up, each at a random time."""
    rng, rows = np.random.default_rng(seed), []
    for index, length in enumerate(lengths):
        time = np.linspace(0, 1, length) + rng.uniform(-0.15, 0.15)
        shapes = [np.exp(-(((time - centre) / 0.08) ** 2)) for centre in (0.5, 0.3, 0.7)]
        rows.append(3 * [shapes[0], -shapes[0], shapes[1] + shapes[2]][index % 3] + 0.05 * rng.normal(size=length))
    return rows, np.arange(len(rows)) % 3


def plain_soft_dtw(x, y, gamma):
    table = np.full((len(x) + 1, len(y) + 1), np.inf)
    table[0, 0] = 0
    for i, j in np.ndindex(len(x), len(y)):
        earlier = np.array([table[i, j], table[i, j + 1], table[i + 1, j]])
        table[i + 1, j + 1] = (x[i] - y[j]) ** 2 - gamma * np.logaddexp.reduce(-earlier / gamma)
    return table[-1, -1]


def test_recovers_warped_shapes_and_measures_them_by_the_divergence():
    rows, truth = bumps([30] * 24)
    x = np.array(rows)
    model = SoftDTWKMeans(3, gamma=0.5).fit(x)
    assert adjusted_rand_score(truth, model.labels_) == 1
    mean = model.cluster_centers_[1].astype(float)
    expected = plain_soft_dtw(x[0], mean, 0.5) - (plain_soft_dtw(x[0], x[0], 0.5) + plain_soft_dtw(mean, mean, 0.5)) / 2
    assert model.transform(x)[0, 1] == pytest.approx(expected, abs=1e-3)
    assert model.inertia_ == pytest.approx(model.transform(x).min(1).sum()) == pytest.approx(-model.score(x))


def test_without_warping_it_is_plain_kmeans():
    x = np.random.default_rng(0).normal(size=(60, 5))
    model = SoftDTWKMeans(4, band=0, tol=1e-9).fit(x)
    np.testing.assert_allclose(model.cluster_centers_, [x[model.labels_ == k].mean(0) for k in range(4)], atol=1e-3)
    assert (np.square(x[:, None] - model.cluster_centers_).sum(2).argmin(1) == model.labels_).all()


def test_the_objective_is_the_divergence_where_raw_soft_dtw_is_negative():
    x = 0.1 * torch.randn(12, 20, generator=torch.Generator().manual_seed(0))
    model = SoftDTWKMeans(2, gamma=5.0).fit(x)
    assert (soft_dtw(x, model.cluster_centers_[model.labels_], 5.0) < 0).all()
    assert min(model.objective_) > 0


def test_unequal_lengths_as_a_list_or_padded_at_either_end():
    rows, truth = bumps(np.random.default_rng(1).integers(25, 41, 18))
    longest = max(map(len, rows))
    model = SoftDTWKMeans(3, gamma=0.1).fit(rows)
    assert adjusted_rand_score(truth, model.labels_) == 1
    assert model.cluster_centers_.shape == (3, longest)
    assert SoftDTWKMeans(3, length=12).fit(rows).cluster_centers_.shape == (3, 12)
    for before in (0, 1):
        padded = [np.pad(row, (0, longest - len(row))[:: 1 - 2 * before], constant_values=np.nan) for row in rows]
        np.testing.assert_allclose(model.transform(np.array(padded)), model.transform(rows))


def test_a_hole_is_interpolated_and_is_not_padding():
    model = SoftDTWKMeans(2).fit([[0, 1, 2, 3, 4], [4, 3, 2, 1, 0]])
    holed, whole, cut = model.transform([[0, 1, np.nan, np.nan, 4], [0, 1, 2, 3, 4], [0, 1]])
    np.testing.assert_allclose(holed, whole, atol=1e-5)
    assert abs(holed - cut).min() > 1


def test_tensors_and_channels():
    rows, truth = bumps([20] * 12)
    x = torch.tensor(np.stack([np.zeros((12, 20)), rows], 2))
    x[0, :3], x[1, 8, 0] = torch.nan, torch.nan
    model = SoftDTWKMeans(3).fit(x.requires_grad_())
    assert isinstance(model.labels_, torch.Tensor) and model.cluster_centers_.shape == (3, 20, 2)
    assert adjusted_rand_score(truth, model.labels_) == 1


@pytest.mark.parametrize(("x", "found"), [(np.ones((9, 6)), 1), (np.eye(3), 3), (np.tile(np.eye(2), (5, 1)), 2)])
def test_identical_series_and_more_clusters_than_series(x, found):
    model = SoftDTWKMeans(5, band=0).fit(x)
    assert len(model.cluster_centers_) == len(set(model.labels_)) == found
    assert model.inertia_ == pytest.approx(0, abs=1e-5)


def test_an_empty_cluster_is_reseeded():
    rows, truth = bumps([20] * 12)
    space = SeriesSpace(Series.whole(torch.tensor(np.array(rows)).float()), Divergence(), 20, 3)
    start = torch.cat([space.centres_at(torch.tensor([0, 1])), torch.full((1, 20), 99.0)])
    assert adjusted_rand_score(truth, refine(space, start, 10, 1e-4).labels) == 1


@pytest.mark.parametrize(("scale", "shift", "gamma"), [(1e7, 0, 1e-3), (1, 1e7, 1.0), (1e-6, 0, 1e-12)])
def test_extreme_values_and_small_gamma(scale, shift, gamma):
    rows, truth = bumps([24] * 12)
    model = SoftDTWKMeans(3, gamma=gamma).fit(np.array(rows) * scale + shift)
    assert adjusted_rand_score(truth, model.labels_) == 1 and np.isfinite(model.objective_).all()


def test_tens_of_thousands_of_series_are_fitted_on_a_sample_and_long_ones_work():
    truth = np.arange(30_000) % 2
    x = np.random.default_rng(0).normal(size=(30_000, 6)) + 6 * truth[:, None]
    assert adjusted_rand_score(truth, SoftDTWKMeans(2, sample=200).fit_predict(x)) == 1
    rows, truth = bumps([1100] * 6)
    assert adjusted_rand_score(truth, SoftDTWKMeans(3, band=300, max_iter=1, barycenter_steps=1).fit_predict(rows)) == 1


@given(st.integers(0, 999), st.integers(1, 6), st.sampled_from([None, 0, 2]), st.sampled_from([0.01, 1.0, 30.0]))
def test_the_objective_never_rises(seed, count, band, gamma):
    rng = np.random.default_rng(seed)
    rows = [rng.normal(size=rng.integers(1, 12)).round(1) for _ in range(rng.integers(1, 16))]
    model = SoftDTWKMeans(count, gamma, seed, band=band, max_iter=4, tol=0.0).fit(rows)
    assert (np.diff(model.objective_) <= 1e-12 * model.objective_[0]).all()
    assert (model.predict(rows) == model.labels_).all()


def test_scikit_learn_can_clone_and_chain_it():
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import Normalizer

    model = SoftDTWKMeans(3, gamma=0.5).set_params(n_init=2)
    assert clone(model).get_params() == model.get_params()
    x = np.array(bumps([12] * 9)[0])
    assert len(set(make_pipeline(Normalizer(), model).fit(x).predict(x))) == 3


@pytest.mark.parametrize(
    ("options", "x", "message"),
    [
        ({"n_clusters": 0}, np.eye(3), "n_clusters"),
        ({"gamma": 0}, np.eye(3), "gamma"),
        ({"band": -1}, np.eye(3), "band"),
        ({}, [1.0, 2.0], r"\[series, time\]"),
        ({}, [], "not empty"),
        ({}, [[1.0, np.inf]], "infinity"),
        ({}, [[1.0], [np.nan]], "Series 1 .* nothing but NaN"),
        ({}, [[1.0], []], "Series 1"),
        ({}, [["a"]], "numbers"),
        ({}, [np.ones((3, 1)), np.ones((3, 2))], "channels"),
    ],
)
def test_bad_input_is_named(options, x, message):
    with pytest.raises(HtsdlError, match=message):
        SoftDTWKMeans(**{"n_clusters": 2, **options}).fit(x)


def test_predicting_before_fitting_says_so():
    with pytest.raises(HtsdlError, match="fit first"):
        SoftDTWKMeans(2).predict(np.eye(2))
