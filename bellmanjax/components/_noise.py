"""What a structural model needs to know about a family: its parameters and its link."""

import inspect
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from bellmanjax import families
from bellmanjax._backend.host import known
from bellmanjax._estimation.constraints import Bounded, Positive
from bellmanjax._model.callback import Context, bind, is_callback, parameter, replaced
from bellmanjax._model.density import Density
from bellmanjax._model.observation import Observation
from bellmanjax.families._altered import Altered

_LEVELS = (families.Normal, families.StudentT, families.GEV)
_DURATIONS = (families.Exponential, families.Gamma, families.Weibull, families.GeneralizedPareto)
_COUNTS = (families.Poisson, families.NegativeBinomial)
_VOLATILITIES = (families.GaussianVolatility, families.StudentTVolatility)
_PAIRS = (families.GaussianDependence, families.StudentTDependence)


def is_one_choice(family: Any) -> bool:
    """Whether y is a single category, which depends on every element of the signal."""
    return _is(family, families.Categorical)


def read_family(family: Any) -> Any:
    if family is families.Censored:
        raise TypeError("Censored needs its family and limits, as in Censored(Normal, low=0).")
    return families.ZeroInflated(families.Poisson) if family is families.ZeroInflated else family


def _is(family: Any, kinds: Any) -> bool:
    if isinstance(family, Altered):
        return _is(family.family, kinds)
    return issubclass(family if isinstance(family, type) else type(family), kinds)


def parameter_names(family: Any) -> list[str]:
    """A class has its parameters estimated; an instance or a function has none."""
    if isinstance(family, Altered):
        return parameter_names(family.family) + ["p"] * (getattr(family, "p", 0) is None)
    if not isinstance(family, type):
        return []
    if family is families.Normal:
        return ["sigma"]
    declared = inspect.signature(family).parameters.values()
    return [p.name for p in declared if p.default is p.empty]


def instantiate(family: Any, values: list[Array]) -> Any:
    if isinstance(family, Altered):
        count = len(parameter_names(family.family))
        own = {"p": parameter(values[count], "p")} if values[count:] else {}
        return replaced(family, family=instantiate(family.family, values[:count]), **own)
    if not isinstance(family, type):
        return family
    return families.Normal(known(values[0]) ** 2) if family is families.Normal else family(*values)


def starting_values(family: Any, scale: Array) -> list[Any]:
    """The starts of the family's parameters, with an element for each one of `scale`."""
    ones = np.ones(np.shape(scale))[()].tolist()
    guesses = {
        "sigma": Positive(0.7 * scale),
        "kappa": Positive(np.multiply(ones, 20 if _is(family, families.Beta) else 2).tolist()),
        "nu": Bounded(np.multiply(ones, 8).tolist(), 2, np.inf),
        "xi": Bounded(np.multiply(ones, 0.01).tolist(), -1, np.inf),
        "p": Bounded(np.multiply(ones, 0.2).tolist(), 0, 1),
    }
    return [guesses[name] for name in parameter_names(family)]


def _is_builtin(family: Any) -> bool:
    return _is(family, Density) and not _is(family, Observation)


def takes_exposure(family: Any) -> bool:
    """Whether an exposure multiplies the mean. A user's own density is taken to have a log link."""
    return _is(family, _COUNTS) or not _is_builtin(family)


def is_logarithmic(family: Any) -> bool:
    """Whether the signal is known to be a log or a logit, and so of modest size."""
    return _is_builtin(family) and not has_units(family)


def has_units(family: Any) -> bool:
    return _is(family, _LEVELS)


def rough_signal(xp: Any, family: Any, y: Array, inputs: Any) -> Array:
    """A noisy guess at the signal from each observation alone; NaN where there is none."""
    if isinstance(family, Altered):
        is_inflated = isinstance(family, families.ZeroInflated)
        return rough_signal(xp, family.family, xp.where(is_inflated & (y == 0), xp.nan, y), inputs)
    if _is(family, _LEVELS):
        guess = y
    elif _is(family, families.Beta):
        guess = xp.log(y / (1 - y))
    elif _is(family, _COUNTS):
        guess = xp.log(y + 0.5)
    elif _is(family, families.Binomial):
        trials = 1.0 if isinstance(family, type) else family.trials
        if is_callback(trials):
            at_step = lambda x, _: bind(family, Context(x, None), y.dtype).trials  # noqa: E731
            trials = jax.vmap(at_step)(inputs, y)
        guess = xp.log((y + 0.5) / (xp.asarray(trials) - y + 0.5))
    elif _is(family, _VOLATILITIES):
        # The log of a squared standard normal has mean -1.27.
        guess = xp.log(y**2) + 1.27
    elif _is(family, _DURATIONS):
        guess = xp.log(y) * (-1 if _is(family, families.Exponential) else 1)
    elif _is(family, _PAIRS):
        guess = y[..., 0] * y[..., 1]
    else:
        guess = xp.zeros(len(y))
    return xp.where(xp.isfinite(guess), guess, xp.nan).reshape(len(y), -1)[:, 0]
