"""Level, trend, seasonal, cycle, autoregressive and regression parts that add up to a signal."""

from bellmanjax.components._parts import AR, Component, Cycle, Level, Regression, Seasonal, Trend
from bellmanjax.components._structural import Structural

__all__ = ["AR", "Component", "Cycle", "Level", "Regression", "Seasonal", "Structural", "Trend"]
