"""`htsdl cluster` clusters each level.

- `clusters.csv`: As from `htsdl forecast`.
- `means.csv`: For each cluster and date, the `mean` of its scaled members.
- `words.csv`: The words that mark each cluster's keys and metadata.
- `metrics.csv`: Each clustered level's `silhouette`; with `labels`, also `nmi`, `ami` and `ari`.
"""

from htsdl.cli.job import Job, Outcome
from htsdl.cli.reporting import report
from htsdl.cli.summary import show, what_was_read
from htsdl.clustering.silhouette import silhouette_by_level
from htsdl.clustering.words import marking_words
from htsdl.metrics.agreement import agreement_by_level
from htsdl.pipeline.cluster_tables import means_table, members_table
from htsdl.pipeline.parts import build
from htsdl.report.charts.clusters import NO_CLUSTERS
from htsdl.report.findings import Findings
from htsdl.runtime.ranks import on_every_rank


def run(job: Job) -> Outcome:
    clusterer, runtime, label = build("clusterer", job.config["clusterer"]), job.runtime(), job.config["labels"]
    if label is not None:
        job.config["data"]["metadata"] = list(dict.fromkeys([*(job.config["data"].get("metadata") or ()), label]))
    panel = job.read()
    clustering = on_every_rank(lambda: clusterer.fit(panel, runtime), runtime.trainer)

    metrics = silhouette_by_level(panel, clustering, clusterer)
    if label is not None:
        labels = [None if clusters is None else clusters.labels for clusters in clustering]
        metrics = metrics.merge(agreement_by_level(panel, labels, label), on="level", how="left")
    return Outcome(
        tables={
            "clusters": members_table(panel.hierarchy, clustering),
            "means": means_table(panel, clustering),
            "words": marking_words(panel, clustering),
            "metrics": metrics,
        },
        files=report(job, lambda: Findings("cluster", panel, clustering, cluster_scores=metrics)),
        lines=[what_was_read(panel), show(metrics) if any(clustering) else NO_CLUSTERS],
        scores={name: float(metrics[name].mean()) for name in ("ami", "nmi", "ari", "silhouette") if name in metrics},
    )
