import pytest

from htsdl.experiments.arma_clustering import ArmaClustering
from htsdl.runtime.settings import Runtime


@pytest.mark.parametrize("levels", [2, 4])
def test_every_method_finds_clusters_that_lie_far_apart(levels):
    study = ArmaClustering(levels, seeds=1, members=3, lengths=(16, 20), spacing=20.0, dtcr_steps=2)
    tables = study.run(None, Runtime())
    scores = tables["agreement"].set_index(["method", "level"])
    assert len(scores) == 4 * levels and scores["ari"].min() > 0.9
    assert tables["cpu_seconds"]["method"].tolist() == ["dtcr", "levelwise", "concat", "hts_cluster"]
