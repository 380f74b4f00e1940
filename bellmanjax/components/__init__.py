"""Trends, seasonals, ARIMA, regressions, factors and other parts that add up to a signal."""

from bellmanjax.components._arima import ARIMA
from bellmanjax.components._columns import Correlated, Factors
from bellmanjax.components._parts import (
    AR,
    Component,
    Cycle,
    Intercept,
    Level,
    Noise,
    Seasonal,
    Trend,
)
from bellmanjax.components._regression import Regression
from bellmanjax.components._structural import Structural

__all__ = [
    "AR",
    "ARIMA",
    "Component",
    "Correlated",
    "Cycle",
    "Factors",
    "Intercept",
    "Level",
    "Noise",
    "Regression",
    "Seasonal",
    "Structural",
    "Trend",
]
