"""Lange's Bellman filter in JAX: filter, smooth and fit state-space models from log densities."""

from bellmanjax import components, families, models, plot, theory
from bellmanjax._backtest import backtest
from bellmanjax._batch import batch
from bellmanjax._configure import configure
from bellmanjax._estimation.comparing import compare
from bellmanjax._estimation.constraints import Bounded, Fixed, Positive, UnitBall
from bellmanjax._estimation.fitting import fit
from bellmanjax._estimation.shapes import Correlation, Covariance, Simplex, Stationary
from bellmanjax._filtering.filtering import filter, log_likelihood, smooth, update
from bellmanjax._many.fitting import fit_each
from bellmanjax._model.gaussian import Diffuse, Gaussian
from bellmanjax._model.model import Model
from bellmanjax._model.nonlinear import NonlinearGaussian
from bellmanjax._model.nonlinear_signal import NonlinearSignal
from bellmanjax._model.observation import Observation
from bellmanjax._model.sde import SDE, LinearSDE
from bellmanjax._model.signal import Signal
from bellmanjax._model.switching import MarkovChain, Switching
from bellmanjax._model.transition import Degenerate, LinearGaussian, TimeInvariant, Transition
from bellmanjax._particles.verbs import particle_filter, particle_smoother
from bellmanjax._paths.importance import importance_sample
from bellmanjax._paths.joint import joint_mode
from bellmanjax._prediction.diagnostics import residuals
from bellmanjax._prediction.forecasting import forecast
from bellmanjax._prediction.simulation import simulate
from bellmanjax._step.method import Method
from bellmanjax._step.outcome import ApproximationWarning, ConvergenceWarning, Status
from bellmanjax._storing.storing import load, save

__version__ = "0.1.0"

__all__ = [
    "SDE",
    "ApproximationWarning",
    "Bounded",
    "ConvergenceWarning",
    "Correlation",
    "Covariance",
    "Degenerate",
    "Diffuse",
    "Fixed",
    "Gaussian",
    "LinearGaussian",
    "LinearSDE",
    "MarkovChain",
    "Method",
    "Model",
    "NonlinearGaussian",
    "NonlinearSignal",
    "Observation",
    "Positive",
    "Signal",
    "Simplex",
    "Stationary",
    "Status",
    "Switching",
    "TimeInvariant",
    "Transition",
    "UnitBall",
    "backtest",
    "batch",
    "compare",
    "components",
    "configure",
    "families",
    "filter",
    "fit",
    "fit_each",
    "forecast",
    "importance_sample",
    "joint_mode",
    "load",
    "log_likelihood",
    "models",
    "particle_filter",
    "particle_smoother",
    "plot",
    "residuals",
    "save",
    "simulate",
    "smooth",
    "theory",
    "update",
]
