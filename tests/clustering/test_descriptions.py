from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import hypergeom
from sklearn.metrics import silhouette_score

from htsdl.clustering.multilevel import Multilevel
from htsdl.clustering.silhouette import silhouette, silhouette_by_level
from htsdl.clustering.unclustered import Unclustered
from htsdl.clustering.words import marking_words
from htsdl.runtime.settings import Runtime


def test_the_silhouette_matches_scikit_learn():
    points = torch.randn(20, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    labels, distances = torch.tensor([0] * 9 + [2] * 10 + [5]), torch.cdist(points, points)
    assert silhouette(distances, labels) == pytest.approx(silhouette_score(points, labels))
    assert np.isnan(silhouette(distances, 0 * labels))


def test_the_silhouette_falls_with_noise(planted):
    scores = []
    for noise in (0.2, 3.0):
        panel, clusterer = planted(length=24, noise=noise), Multilevel(n_clusters=3)
        scores.append(silhouette_by_level(panel, clusterer.fit(panel, Runtime()), clusterer, sample=50))
    assert scores[0]["nodes"].tolist() == [36, 72, 144]
    assert scores[0]["silhouette"].min() > 0.8 and scores[1]["silhouette"].max() < 0.3


def test_marking_words_come_from_metadata_and_keys_and_leave_out_what_is_common(planted):
    panel = planted(length=24)
    clustering = Multilevel().fit(panel, Runtime())
    top = marking_words(panel, clustering).query("level == 'shop'")
    words = {frozenset(group["word"]) for _, group in top.groupby("cluster")}
    assert words == {frozenset({"ski", "hire"}), frozenset({"beach", "hire"}), frozenset({"cider", "press"})}
    draw = hypergeom(36, 12, 12)
    assert top.set_index("word").loc["ski", "score"] == pytest.approx((12 - draw.mean()) / draw.std())

    by_item = (None, None, replace(clustering[2], labels=torch.arange(144) % 2))
    assert marking_words(replace(panel, metadata=None), by_item)["word"].tolist() == ["item=0", "item=1"]


def test_without_clusters_the_tables_are_empty(planted):
    panel = planted(length=12)
    clustering = Unclustered().fit(panel, Runtime())
    assert marking_words(panel, clustering).empty and silhouette_by_level(panel, clustering, Unclustered()).empty
