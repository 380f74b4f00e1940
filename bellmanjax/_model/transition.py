"""Transitions: how the state moves from one step to the next."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from bellmanjax._model.callback import (
    Callback,
    Check,
    as_matrix,
    as_vector,
    callback,
    covariance,
    finite,
    optional_callback,
    parameter,
    shaped,
)
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Moments, decompose, draw, from_cov, from_root


def checked_moments(mean: Array, cov: Array, name: str) -> tuple[Moments, Check]:
    """Moments that are NaN, and so never plausible, unless `cov` is a covariance."""
    moments, valid = from_cov(mean, cov)
    poison = jnp.where(valid, jnp.zeros((), cov.dtype), jnp.nan)
    return Moments(*(part + poison for part in moments)), covariance(valid, name)


class LinearGaussian(eqx.Module):
    """The transition `a = c + T a_prev + noise`, with Gaussian noise of covariance `Q`.

    For `T` and `Q`, a number stands for that multiple of the identity and a vector for a diagonal.
    Both may be singular. Each argument may be a function of the step's inputs.
    """

    T: Any
    Q: Any
    c: Any

    def __init__(self, T: Any, Q: Any, c: Any = 0.0) -> None:
        self.T, self.Q, self.c = parameter(T, "T"), parameter(Q, "Q"), parameter(c, "c")

    def _system(self, size: int) -> tuple[Float[Array, "m m"], Moments, list[Check]]:
        """The matrix, the law of `c + noise`, and their checks."""
        shift = as_vector(self.c, size, "c")
        noise, check = checked_moments(shift, as_matrix(self.Q, size, "Q"), "Q")
        return as_matrix(self.T, size, "T"), noise, [finite(self.T, "T"), finite(shift, "c"), check]

    def _sample(self, key: PRNGKeyArray, a_prev: Array) -> Array:
        matrix, noise, _ = self._system(a_prev.size)
        return (la.matvec(matrix, a_prev.reshape(-1)) + draw(key, noise)).reshape(a_prev.shape)


class TimeInvariant(eqx.Module):
    """The prediction `c + T a_prev` with the same `information` at every step.

    This is the filter that `bellmanjax.theory` describes. It is a rule for tracking, not a law for
    the states, so it can be filtered and fitted but not smoothed or simulated.
    """

    T: Any
    information: Any
    c: Any

    def __init__(self, T: Any, information: Any, c: Any = 0.0) -> None:
        self.T, self.c = parameter(T, "T"), parameter(c, "c")
        self.information = parameter(information, "information")

    def _system(self, size: int) -> tuple[Float[Array, "m m"], Moments, list[Check]]:
        """The matrix, the prediction from a zero state, and their checks."""
        shift = as_vector(self.c, size, "c")
        information, valid = from_cov(shift, as_matrix(self.information, size, "information"))
        inverse = decompose(information)
        checks = [
            finite(self.T, "T"),
            finite(shift, "c"),
            Check(valid & jnp.all(inverse.varies), "information must be positive definite"),
        ]
        law = from_root(shift, inverse.inverse_root.T, inverse.precision)
        return as_matrix(self.T, size, "T"), law, checks


class General(eqx.Module):
    """A transition given by the log density of a free part `z`."""

    _log_density: Callback
    _sampler: Callback | None
    _mode: Callback | None

    def _free_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def _next(self, z: Array, a_prev: Array) -> Array:
        return z

    def _density(self, z: Array, a_prev: Array) -> Float[Array, ""]:
        name = self._log_density.name
        return shaped(
            self._log_density(z, a_prev), (), z.dtype, name, "Add its terms with jnp.sum."
        )

    def _sample(self, key: PRNGKeyArray, a_prev: Array) -> Array:
        if self._sampler is None:
            raise TypeError(
                "Drawing states needs a sampler, which this transition does not have. Use "
                "bj.Transition(log_trans, sample=...) or bj.Degenerate(..., sample=...)."
            )
        z = self._sampler(key, a_prev)
        return self._next(shaped(z, self._free_shape(a_prev.shape), a_prev.dtype, "sample"), a_prev)


class Transition(General):
    """A plain `log_trans` with optional extras. Each function may also take inputs and `past`.

    Args:
        log_density: `log_trans(a, a_prev)`.
        sample: `sample(key, a_prev)`, which draws `a`, for simulating and forecasting.
        mode: `mode(a_prev)`, the likeliest `a`, which saves a search at every step.
    """

    def __init__(
        self,
        log_density: Callable[..., Any],
        *,
        sample: Callable[..., Any] | None = None,
        mode: Callable[..., Any] | None = None,
    ) -> None:
        self._log_density = callback(log_density, "log_trans", "a", "a_prev")
        self._sampler = optional_callback(sample, "sample", "key", "a_prev")
        self._mode = optional_callback(mode, "mode", "a_prev")


class Degenerate(General):
    """A transition that is partly deterministic, such as one that keeps lags of the state.

    Args:
        log_density: `log_density(z, a_prev)` of the random part `z`.
        advance: `advance(z, a_prev)`, the new state.
        shape: The shape of `z`.
        sample: `sample(key, a_prev)`, which draws `z`.
        mode: `mode(a_prev)`, the likeliest `z`. Without it the search starts from zero.
    """

    _advance: Callback
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        log_density: Callable[..., Any],
        advance: Callable[..., Any],
        shape: tuple[int, ...] | int = (),
        *,
        sample: Callable[..., Any] | None = None,
        mode: Callable[..., Any] | None = None,
    ) -> None:
        self._log_density = callback(log_density, "log_density", "z", "a_prev")
        self._advance = callback(advance, "advance", "z", "a_prev")
        self._sampler = optional_callback(sample, "sample", "key", "a_prev")
        self._mode = optional_callback(mode, "mode", "a_prev")
        self.shape = (shape,) if isinstance(shape, int) else tuple(shape)
        if any(size < 1 for size in self.shape):
            raise ValueError(f"shape must hold positive sizes, but is {shape}.")

    def _free_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.shape

    def _next(self, z: Array, a_prev: Array) -> Array:
        advice = "The state takes its shape from init."
        return shaped(self._advance(z, a_prev), a_prev.shape, a_prev.dtype, "advance", advice)
