"""The default forecaster: effects times a weighted sum of members."""

from htsdl.forecasting.blend.forecaster import Blend

__all__ = ["Blend"]
