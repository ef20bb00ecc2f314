"""htsdl's stages as Lightning modules, for a trainer of your own. `Pipeline` trains these same modules."""

from htsdl.lightning.clustering import ClusteringModule
from htsdl.lightning.data import PanelDataModule
from htsdl.lightning.end_to_end import EndToEndModule
from htsdl.lightning.forecasting import ForecastingModule

__all__ = ["ClusteringModule", "EndToEndModule", "ForecastingModule", "PanelDataModule"]
