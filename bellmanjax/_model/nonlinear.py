"""Transitions that are Gaussian given `a_prev`, with any mean and covariance.

a = mean(a_prev) + root(a_prev) z,    z ~ N(0, I),    root rootᵀ = cov(a_prev)
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from bellmanjax._model.callback import Callback, as_matrix, callback, constant, is_callback, shaped
from bellmanjax._model.transition import General
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import LOG_TWO_PI, Moments, from_cov, sampling_root

SHAPED_BY_INIT = "The state takes its shape from init."


def of_state(value: Any, name: str, argument: str) -> Any:
    """A constant, or a function of the state."""
    return callback(value, name, argument) if callable(value) else constant(value, name)


def value_at(part: Any, a: Array) -> Array:
    """A constant as it is, or a function of the state evaluated at `a`."""
    return part(a).astype(a.dtype) if is_callback(part) else part


class ShockDriven(General):
    """A transition whose free part `z` is standard normal, so its covariance may be singular."""

    _is_plain: ClassVar[bool] = False

    @abc.abstractmethod
    def _law(self, a_prev: Array) -> tuple[Float[Array, " m"], Float[Array, "m m"]]: ...

    @abc.abstractmethod
    def _holds(self, a_prev: Array) -> Bool[Array, ""]: ...

    @property
    def _is_gaussian(self) -> bool:
        return True

    def _near(self, a_prev: Array) -> Array:
        return jnp.zeros_like(a_prev)

    def _gaussian(self, a_prev: Array) -> Moments:
        zero = jnp.zeros(a_prev.size, a_prev.dtype)
        return Moments(zero, la.identity(zero), la.identity(zero))

    def _density(self, z: Array, a_prev: Array) -> Float[Array, ""]:
        return -jnp.sum(z**2 + LOG_TWO_PI) / 2

    def _next(self, z: Array, a_prev: Array) -> Array:
        mean, cov = self._law(a_prev)
        root = sampling_root(from_cov(mean, cov)[0])
        return (mean + la.matvec(root, z.reshape(-1))).reshape(a_prev.shape)

    def _sample(self, key: PRNGKeyArray, a_prev: Array) -> Array:
        suited = self._suited_to(a_prev, jnp.zeros(a_prev.size, a_prev.dtype))
        a = suited._next(jax.random.normal(key, a_prev.shape, a_prev.dtype), a_prev)
        return jnp.where(suited._holds(jax.lax.stop_gradient(a_prev)), a, jnp.nan)


class NonlinearGaussian(ShockDriven):
    """The transition `a ~ N(mean(a_prev), cov)`. Each function may also take inputs and `past`.

    Args:
        mean: `mean(a_prev)`, in the shape of the state.
        cov: A variance, a vector of variances or a matrix, or a function `cov(a_prev)` that gives
            one. It may be singular.
    """

    _mean: Callback
    _cov: Any

    def __init__(self, mean: Callable[..., Any], cov: Any) -> None:
        self._mean, self._cov = callback(mean, "mean", "a_prev"), of_state(cov, "cov", "a_prev")

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {} if is_callback(self._cov) else {"cov": jnp.shape(self._cov)}

    @property
    def _has_fixed_cov(self) -> bool:
        return not is_callback(self._cov)

    def _law(self, a_prev: Array) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
        mean = shaped(self._mean(a_prev), a_prev.shape, a_prev.dtype, "mean", SHAPED_BY_INIT)
        return mean.reshape(-1), as_matrix(value_at(self._cov, a_prev), a_prev.size, "cov")

    def _holds(self, a_prev: Array) -> Bool[Array, ""]:
        mean, cov = self._law(a_prev)
        return jnp.all(jnp.isfinite(mean)) & la.semidefinite_root(cov)[1]

    @property
    def _fault(self) -> str:
        return (
            "The transition has no law{when}. At the last state its mean must be finite, and its "
            "cov finite, symmetric and positive semidefinite. Check its parameters, and "
            "keep a state that must be positive on a log scale"
        )
