from dataclasses import replace

import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from htsdl import HtsdlError
from htsdl.clustering.anchored import Anchored
from htsdl.clustering.levelwise import Levelwise
from htsdl.clustering.multilevel import Multilevel
from htsdl.clustering.solvers.young import Youth
from htsdl.data.panel import Panel
from htsdl.data.simulated.arma import simulate_arma
from htsdl.metrics.agreement import agreement_by_level
from htsdl.runtime.settings import Runtime

WHOLE = {"n_clusters": 4, "min_nodes": 1, "scaling": "none", "window": "all", "max_iter": 5}


def cut(panel, rows, points):
    values = panel.bottom.clone()
    values[rows, :-points] = torch.nan
    return Panel.from_bottom(panel.hierarchy, panel.calendar, values)


def test_a_nodes_own_series_mends_the_mistakes_of_its_childrens_labels():
    panel = simulate_arma(4, members=15, lengths=(60, 60))
    fits = [kind(**WHOLE).fit(panel, Runtime()) for kind in (Multilevel, Anchored, Levelwise)]
    alone, anchored, own = (
        agreement_by_level(panel, [level.labels for level in fit], "label")["ami"][:3].mean() for fit in fits
    )
    assert anchored > alone + 0.05 and anchored > own - 0.05


def test_the_objective_is_the_weighted_sum_of_both_costs(planted):
    panel, clusterer = planted(noise=1.0, structure="item"), Anchored(own_share=0.3, n_clusters=3)
    top, bottom = clusterer.fit(panel, Runtime())
    own = clusterer.divergence.pairwise(clusterer.nodes(panel)[1].series, top.barycenters).numpy()
    ground = clusterer.divergence.to_atoms(bottom.barycenters, clusterer.centres_[0]).numpy()
    masses = np.eye(3)[bottom.labels].reshape(-1, 4, 3).mean(1)
    cost = 0.3 * own + 0.7 * np.array([[ot.emd2(mass, [], each) for each in ground] for mass in masses])
    assert top.labels.tolist() == cost.argmin(1).tolist()
    assert top.objective[-1][-1] == pytest.approx(cost.min(1).mean(), rel=1e-5)


@pytest.mark.parametrize("length", [48, 51, 55, 58])
def test_short_series_are_compared_on_their_own_dates(planted, length):
    """Whole shops are new, so siblings tell nothing. The panel may end anywhere in the season."""
    clusterer = Anchored()
    fitted = clusterer.fit(planted(noise=0.05), Runtime())[-1]
    newer = cut(planted(length=length, noise=0.02, seed=1), slice(24), 5)
    assert torch.equal(clusterer.assign(newer)[-1].labels, fitted.labels)


def test_a_series_of_two_points_joins_its_siblings(planted):
    panel = cut(planted(), slice(0, None, 4), 2)
    leaning, alone = (Anchored(young=young).fit(panel, Runtime())[-1].labels for young in (2, 0))
    assert torch.equal(leaning[::4], leaning[1::4]) and not torch.equal(alone[::4], alone[1::4])


def test_short_series_do_not_shape_the_clusters(planted):
    panel = cut(planted(), slice(0, None, 4), 6)
    other = replace(panel, bottom=panel.bottom.index_copy(0, torch.arange(0, 144, 4), panel.bottom[::4].flip(0)))
    first, second = (Anchored().fit(each, Runtime())[-1].barycenters for each in (panel, other))
    assert torch.equal(first, second)


@given(st.integers(0, 999))
def test_the_prior_follows_the_key_that_tells_clusters_apart(seed):
    rng = np.random.default_rng(seed)
    telling, idle = torch.from_numpy(rng.permutation(90) % 3), torch.from_numpy(rng.integers(-1, 9, 90))
    settled = torch.eye(3, dtype=torch.float64)[telling].index_fill(0, torch.arange(5), 0)
    prior = Youth().prior(settled, [idle, telling], torch.arange(5))
    np.testing.assert_allclose(prior.sum(1), 1)
    assert prior.gather(1, telling[:5, None]).min() > 0.9


@pytest.mark.parametrize("options", [{"own_share": 1.5}, {"own_share": -1}, {"young": -1}])
def test_a_bad_option_is_named(options):
    with pytest.raises(HtsdlError, match=f"clusterer.{next(iter(options))}"):
        Anchored(**options)
