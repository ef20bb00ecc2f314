import numpy as np
import torch

from htsdl.clustering.multilevel import Multilevel
from htsdl.clustering.two_level import TwoLevel
from htsdl.runtime.ranks import on_every_rank, rank
from htsdl.runtime.settings import Runtime, Trainer
from htsdl.runtime.shards import Shards


def test_shards_hold_every_row_once():
    for count, size in [(0, 2), (1, 4), (7, 3), (8, 4)]:
        assert [row for own in range(size) for row in range(count)[Shards(own, size).rows(count)]] == list(range(count))


def test_two_processes_match_one_on_uneven_and_empty_shards(planted):
    cases = [
        (Multilevel(), planted(shops=37, noise=1.0)),
        (TwoLevel(sample=33, barycenter_steps=3), planted(shops=37, noise=1.0)),
        (Multilevel(min_nodes=1), planted(shops=1)),
    ]

    def fit_all():
        fits = [clusterer.fit(panel, Runtime()) for clusterer, panel in cases]
        if rank() == 0:
            # Neither of these may wait for the other rank.
            cases[0][0].assign(cases[0][1])
            Multilevel(distributed=False).fit(cases[0][1], Runtime())
        return Shards.of_group().size, fits

    size, shared = on_every_rank(fit_all, Trainer("cpu", devices=2))
    assert size == 2
    for together, alone in zip(shared, fit_all()[1], strict=True):
        for one, other in zip(together, alone, strict=True):
            assert torch.equal(one.labels, other.labels)
            np.testing.assert_allclose(one.barycenters, other.barycenters, atol=1e-5)
            np.testing.assert_allclose(one.memberships, other.memberships, atol=1e-5)
            np.testing.assert_allclose(one.objective[-1], other.objective[-1], atol=1e-5)
