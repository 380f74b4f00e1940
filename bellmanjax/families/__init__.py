"""Observation densities with their samplers, information, means and distribution functions.

On a vector they act element by element. Each parameter may be a function of the step's inputs.
"""

from bellmanjax.families._altered import Censored, ZeroInflated
from bellmanjax.families._columns import Columns
from bellmanjax.families._counts import Binomial, NegativeBinomial, Poisson
from bellmanjax.families._dependence import GaussianDependence, StudentTDependence
from bellmanjax.families._durations import Exponential, Gamma, Weibull
from bellmanjax.families._extremes import GEV, GeneralizedPareto
from bellmanjax.families._levels import Normal, StudentT
from bellmanjax.families._shares import Beta, Categorical
from bellmanjax.families._volatility import GaussianVolatility, StudentTVolatility

__all__ = [
    "GEV",
    "Beta",
    "Binomial",
    "Categorical",
    "Censored",
    "Columns",
    "Exponential",
    "Gamma",
    "GaussianDependence",
    "GaussianVolatility",
    "GeneralizedPareto",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "StudentTDependence",
    "StudentTVolatility",
    "Weibull",
    "ZeroInflated",
]
