"""Fast, coherent forecasts for very many time series that must add up."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from htsdl.moved import MovedModules
from htsdl.runtime.kernel_cache import ensure_kernel_cache

if TYPE_CHECKING:
    from htsdl.clustering.kmeans import SoftDTWKMeans as SoftDTWKMeans
    from htsdl.data.example import example as example
    from htsdl.data.read import read as read
    from htsdl.errors import HtsdlError as HtsdlError
    from htsdl.hierarchy.hierarchy import Hierarchy as Hierarchy
    from htsdl.pipeline.backtest import backtest as backtest
    from htsdl.pipeline.pipeline import Pipeline as Pipeline
    from htsdl.pipeline.pipeline import load as load
    from htsdl.reconciliation.layer import ReconciliationLayer as ReconciliationLayer
    from htsdl.reconciliation.reconcile import reconcile as reconcile
    from htsdl.report.plot import plot as plot
    from htsdl.saving.registry import register as register
    from htsdl.softdtw.functional import pairwise_divergence as pairwise_divergence
    from htsdl.softdtw.functional import soft_dtw as soft_dtw
    from htsdl.softdtw.functional import soft_dtw_divergence as soft_dtw_divergence
    from htsdl.softdtw.loss import SoftDTWLoss as SoftDTWLoss

__version__ = "0.1.0"

ensure_kernel_cache()
sys.meta_path.append(MovedModules())

# Resolved on first use, so that `htsdl --help` answers without loading torch.
_EXPORTS = {
    "Hierarchy": "hierarchy.hierarchy",
    "HtsdlError": "errors",
    "Pipeline": "pipeline.pipeline",
    "ReconciliationLayer": "reconciliation.layer",
    "SoftDTWKMeans": "clustering.kmeans",
    "SoftDTWLoss": "softdtw.loss",
    "backtest": "pipeline.backtest",
    "example": "data.example",
    "load": "pipeline.pipeline",
    "pairwise_divergence": "softdtw.functional",
    "plot": "report.plot",
    "read": "data.read",
    "reconcile": "reconciliation.reconcile",
    "register": "saving.registry",
    "soft_dtw": "softdtw.functional",
    "soft_dtw_divergence": "softdtw.functional",
}
__all__ = list(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'htsdl' has no attribute {name!r}")
    return getattr(import_module(f"htsdl.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return __all__
