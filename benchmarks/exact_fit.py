"""Exact maximum likelihood for a scalar state, by SciPy on the grid's likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize

# No estimate is sought further out on a log or logit scale.
_EDGE = 7.0


class ExactFit(NamedTuple):
    """In unconstrained parameters."""

    point: np.ndarray
    errors: np.ndarray
    log_likelihood: float


def exact_fit(value_and_slope: Callable[[Any], Any], starts: list[Any]) -> ExactFit:
    """From the best of `starts`, given the log likelihood and its gradient."""

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = jax.device_get(value_and_slope(point))
        return (-value, -slope) if np.isfinite(value + slope.sum()) else (1e10, 0 * point)

    start = min((np.clip(s, -_EDGE, _EDGE) for s in starts), key=lambda s: loss(s)[0])
    bounds, options = [(-_EDGE, _EDGE)] * len(start), {"ftol": 1e-8, "gtol": 1e-3}
    found = optimize.minimize(loss, start, jac=True, bounds=bounds, options=options)
    hessian = np.array([loss(found.x + h)[1] - found.jac for h in 1e-5 * np.eye(len(start))]) / 1e-5
    variances = np.diag(np.linalg.pinv(hessian + hessian.T) * 2)
    return ExactFit(found.x, np.sqrt(np.where(variances > 0, variances, np.inf)), -found.fun)


def errors_off(exact: ExactFit, point: np.ndarray, log_likelihood: float) -> float:
    """How many standard errors the worst parameter is off.

    On a plateau, such as that of a large ν, distance means nothing. So the count is at most what
    the loss of exact likelihood implies, and is that alone where a standard error is above one.
    """
    by_likelihood = np.sqrt(
        2 * max(exact.log_likelihood - np.nan_to_num(log_likelihood, nan=-1e9), 0)
    )
    if exact.errors.max() > 1:
        return by_likelihood
    return min(np.max(np.abs(point - exact.point) / exact.errors), by_likelihood)
