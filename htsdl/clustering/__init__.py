"""Clustering each level of a hierarchy.

Untidy and new series are compared as follows.

- A late start or a short series: Its own points, against the barycenters on the same dates.
- Under `anchored`, at most `young` (2) seasons: Both sides are scaled on those dates alone. The fewer its points, the
    more it follows its siblings' clusters. It does not shape the clusters.
- A hole: The straight line across it. After the last observation, the series' mean.
- A constant or all-zero series: A flat line.
- No data in the window: A flat line, which takes no part in the fit or in its parent's measure.
- A newer or shorter panel, in `assign`: The window that ends at the same point of the season as the barycenters do.

Unless `scaling=none`, the result does not depend on the data's units. It does not depend on the number of threads.
`objective` holds each loop at a fixed k, and never rises within one.

With a `torch.distributed` group up, every rank calls `fit` with the same panel. Each takes a share of the series, and
the means' gradients are all-reduced; the result matches one process to 1e-5. `assign` never waits for another rank.
`dtcr` is the exception to the match, as its fake series and its k-means loss are drawn from each rank's own batch.
"""
