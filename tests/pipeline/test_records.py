from htsdl import Pipeline
from htsdl.pipeline.records import describe
from htsdl.reconciliation.kalman.reconciler import Kalman


def test_options_that_are_mappings_reach_the_logger():
    described = describe(Pipeline(2, reconciler=Kalman(types={"total": ["top_down", "reconciled"]})))
    assert described["reconciler"]["types"] == {"total": ["top_down", "reconciled"]}
