"""Options of the default stages that are left open, and follow from the stages beside them."""

from dataclasses import replace

from htsdl.adapting.finetune import Finetune
from htsdl.clustering.unclustered import Unclustered
from htsdl.forecasting.blend.forecaster import Blend


def complete(clusterer: object, forecaster: object, adapter: object) -> None:
    """A `Blend` pools unless there is no clusterer, and lends its settings to a `Finetune` that names no model."""
    if not isinstance(forecaster, Blend):
        return
    if forecaster.pooled is None:
        forecaster.pooled = not isinstance(clusterer, Unclustered)
    if isinstance(adapter, Finetune) and adapter.model is None:
        adapter.model = replace(forecaster, pooled=True)
