"""No clusters, for comparison."""

from dataclasses import dataclass

from htsdl.clustering.protocol import Clustering
from htsdl.data.panel import Panel
from htsdl.runtime.settings import Runtime


@dataclass
class Unclustered:
    """Every node is forecast directly."""

    def fit(self, panel: Panel, runtime: Runtime) -> Clustering:
        return self.assign(panel)

    def assign(self, panel: Panel) -> Clustering:
        return (None,) * len(panel.hierarchy.levels)
