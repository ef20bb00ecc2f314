import pickle

import numpy as np
import pytest

import htsdl
from htsdl.clustering.multilevel import Multilevel
from htsdl.pipeline.backtest import backtest
from htsdl.pipeline.cluster_tables import means_table
from htsdl.report.scores import past_scores

NAIVE = {"clusterer": "none", "forecaster": "seasonal_naive", "adapter": "mix"}


@pytest.fixture(scope="module")
def panel(sales):
    return htsdl.read(sales, "region/store*dept", "date", "units")


@pytest.fixture(scope="module")
def model(panel):
    return htsdl.Pipeline(7, Multilevel(min_nodes=12, n_clusters=2), reconciler="ols").fit(panel)


def titles(figure):
    return [each.text for each in figure.layout.annotations]


def named(figure, name):
    return [trace for trace in figure.data if trace.name == name]


def test_there_is_a_panel_for_each_level(panel, model, sales):
    assert [title.split(":")[0] for title in titles(htsdl.plot(panel))] == [
        each.name for each in panel.hierarchy.levels
    ]
    figure = htsdl.plot(model, levels=["total", "dept"])
    assert titles(figure) == ["total", "dept"]
    history, ahead = named(figure, "Total")
    np.testing.assert_allclose(history.y, sales.groupby("date")["units"].sum()[-len(history.y) :])
    np.testing.assert_allclose(ahead.y, model.predict().mean[0])
    assert (history.x[-1], ahead.x[0]) == ("2024-03-24", "2024-03-25")


def test_a_node_has_its_interval_and_a_span_its_sums(panel, model):
    rows = model.predict().to_frame().query("unique_id == 'north/n1'")
    figure = htsdl.plot(pickle.loads(pickle.dumps(model.predict())), nodes="north/n1")
    np.testing.assert_allclose(named(figure, "80% interval")[0].y, rows["q0.9"])
    forecast = htsdl.Pipeline(14, temporal=[1, 7], **NAIVE).fit(panel).predict()
    figure = htsdl.plot(forecast, nodes=0, span=7)
    np.testing.assert_allclose(named(figure, "Forecast")[0].y, forecast.mean[0].view(2, 7).sum(1))
    np.testing.assert_allclose(named(figure, "Actual")[0].y, panel.values[0].view(12, 7).sum(1))


def test_cluster_means_are_those_of_the_table(panel, model):
    figure, table = htsdl.plot(model, "clusters"), means_table(panel, model.predict().clustering)
    assert "(4 nodes) toys" in titles(figure)[1]
    for title, trace in zip(titles(figure), named(figure, "Mean"), strict=True):
        np.testing.assert_allclose(trace.y, table[table["cluster"] == int(title[0])]["mean"][-len(trace.y) :])


def test_weights_and_changes_match_the_dense_projection(panel, model):
    S, base = panel.hierarchy.summing_matrix.toarray(), model.predict().base.mean.numpy()
    SP = S @ np.linalg.solve(S.T @ S, S.T)
    np.testing.assert_allclose(htsdl.plot(model, "weights").data[0].z, SP, atol=6e-4)
    moved, net = htsdl.plot(model, "changes").data
    change = (SP @ base - base)[0] / base[0].sum()
    np.testing.assert_allclose([moved.x[0], net.x[0]], [np.abs(change).sum(), change.sum()], rtol=1e-6)


def test_past_scores_equal_a_backtest_where_nothing_is_learned(panel):
    pipeline = htsdl.Pipeline(7, reconciler="bottom_up", **NAIVE)
    scores = past_scores(pipeline.fit(panel).predict())
    first, last = scores.origins[0], scores.origins[-1]
    tested = backtest(pipeline, panel.until(last + 7), len(scores.origins), scores.origins[1] - first)
    assert tested.origins == scores.origins
    for name in ("wape", "rmsse", "mae"):
        np.testing.assert_allclose(scores.by_level[name], tested.by_level[name])
    assert 0.7 < scores.levels("coverage")[-1] < 0.9 and 0.7 < scores.levels("coverage", "seasonal_naive")[-1] < 0.9
    np.testing.assert_allclose(htsdl.plot(tested, "accuracy").data[0].x, scores.levels("wape")[:-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "cluster"}, "clusters"),
        ({"levels": "stor"}, "no level 'stor'"),
        ({"levels": []}, "not 0"),
        ({"nodes": "west"}, "no node or level 'west'"),
        ({"span": 7}, "no span 7"),
        ({"kind": "clusters", "levels": 0}, "'total' has no clusters"),
        ({"kind": "accuracy", "nodes": 0}, "no use for nodes"),
    ],
)
def test_a_wrong_request_is_explained(model, options, message):
    with pytest.raises(htsdl.HtsdlError, match=message):
        htsdl.plot(model, **options)


def test_a_wrong_subject_is_explained(panel, sales):
    for subject, kind, message in [
        (sales, "series", "Cannot plot a DataFrame"),
        (panel, "accuracy", "A panel has no accuracy"),
        (htsdl.Pipeline(3), "series", "not been fitted"),
    ]:
        with pytest.raises(htsdl.HtsdlError, match=message):
            htsdl.plot(subject, kind)
