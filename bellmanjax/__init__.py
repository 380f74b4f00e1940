"""Lange's Bellman filter in JAX: filter, smooth and fit state-space models from log densities."""

from bellmanjax import components, families, models, plot, theory
from bellmanjax._batch import batch
from bellmanjax._configure import configure
from bellmanjax._estimation.constraints import Bounded, Fixed, Positive, UnitBall
from bellmanjax._estimation.fitting import fit
from bellmanjax._inference.diagnostics import residuals
from bellmanjax._inference.filtering import filter, log_likelihood, smooth, update
from bellmanjax._inference.forecasting import forecast
from bellmanjax._inference.importance import importance_sample
from bellmanjax._inference.joint import joint_mode
from bellmanjax._inference.method import Method
from bellmanjax._inference.simulation import simulate
from bellmanjax._inference.status import ConvergenceWarning, Status
from bellmanjax._parts.gaussian import Diffuse, Gaussian
from bellmanjax._parts.model import Model
from bellmanjax._parts.observation import Observation, Signal
from bellmanjax._parts.transition import Degenerate, LinearGaussian, TimeInvariant, Transition

__version__ = "0.1.0"

__all__ = [
    "Bounded",
    "ConvergenceWarning",
    "Degenerate",
    "Diffuse",
    "Fixed",
    "Gaussian",
    "LinearGaussian",
    "Method",
    "Model",
    "Observation",
    "Positive",
    "Signal",
    "Status",
    "TimeInvariant",
    "Transition",
    "UnitBall",
    "batch",
    "components",
    "configure",
    "families",
    "filter",
    "fit",
    "forecast",
    "importance_sample",
    "joint_mode",
    "log_likelihood",
    "models",
    "plot",
    "residuals",
    "simulate",
    "smooth",
    "theory",
    "update",
]
