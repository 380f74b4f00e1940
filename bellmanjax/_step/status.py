"""What can happen at a step."""

import enum
import functools

import jax.numpy as jnp
from jaxtyping import Array, Int


class Status(enum.IntEnum):
    """The values of a result's `.status`. From `UNDEFINED` on, the likelihood is NaN."""

    OK = 0
    """The update converged, or there was nothing to observe."""
    NOT_CONVERGED = 1
    """The search ran out of steps or stalled, or the nodes cannot resolve the posterior."""
    SKIPPED = 2
    """The update has no peak with positive curvature, so the prediction was kept."""
    UNDEFINED = 3
    """The observation's log density or its derivatives are not finite where the search starts."""
    NO_PREDICTION = 4
    """The transition has no smooth maximum, or the prediction overflowed."""
    PARTLY_MISSING = 5
    """Some elements of y are missing, and `log_obs` has no terms without them."""
    INVALID_OBSERVATION = 6
    """y is infinite, or outside the family's support."""
    INVALID_MODEL = 7
    """A parameter is out of range, such as a negative variance."""
    INVALID_INPUTS = 8
    """The inputs hold NaN where y is observed."""


class ConvergenceWarning(UserWarning):
    """A result was computed but may be inaccurate. The message says why."""


class ApproximationWarning(UserWarning):
    """The category for a result that converged far from the exact one. No verb gives it unasked:
    see `Fit.far_off`.
    """


def worst(*flags: tuple[Array | bool, int | Array]) -> Int[Array, ""]:
    """The highest status whose flag is set."""
    codes = (jnp.where(flag, jnp.int8(code), jnp.int8(0)) for flag, code in flags)
    return functools.reduce(jnp.maximum, codes) if flags else jnp.zeros((), jnp.int8)
