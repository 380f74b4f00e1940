"""Pairs with unit variances and correlation `ρ = tanh(a / 2)`, along the last axis of y."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from bellmanjax._model.callback import Check, parameter
from bellmanjax._model.density import Density
from bellmanjax._numerics.moments import LOG_TWO_PI
from bellmanjax._numerics.special import softplus, unit_t_log_density, unit_t_scale
from bellmanjax.families._base import exceeds, floats


class _Dependence(Density):
    @abc.abstractmethod
    def _radial(self, distance: Array) -> Array:
        """The log density of an uncorrelated pair at this squared distance from zero."""

    @abc.abstractmethod
    def _marginal(self, square: Array) -> Array:
        """The log density of one of the pair."""

    def log_density(self, y: Array, a: Array) -> Array:
        y, a = floats(y), floats(a)
        # The sum and the difference are uncorrelated, with variances 2 (1 ± ρ) = 4 / (1 + exp(∓a)).
        # That avoids forming 1 - ρ², as does -log(1 - ρ²) / 2 = softplus(a) - a / 2 - log 2.
        along, across = (y[..., 0] + y[..., 1]) ** 2, (y[..., 0] - y[..., 1]) ** 2
        distance = (along * (1 + jnp.exp(-a)) + across * (1 + jnp.exp(a))) / 4
        return self._radial(distance) + softplus(a) - a / 2 - math.log(2)

    def sample(self, key: PRNGKeyArray, a: Array) -> Array:
        a = floats(a)
        first, second = jax.random.normal(key, (2, *a.shape), a.dtype)
        return jnp.stack([first, jnp.tanh(a / 2) * first + second / jnp.cosh(a / 2)], axis=-1)

    def mean(self, a: Array) -> Array:
        return jnp.zeros((*jnp.shape(a), 2), floats(a).dtype)

    def cdf(self, y: Array, a: Array) -> Array:
        raise TypeError(
            f"{type(self).__name__} is bivariate: it has no distribution function or residuals."
        )

    def _marginal_mean(self, mean: Array, variance: Array) -> Array:
        return self.mean(mean)

    def _log_likelihood(self, y: Array, observed: Array, a: Array) -> Array:
        if y.shape[-1:] != (2,) or (a.size > 1 and y.shape[:-1] != a.shape):
            raise ValueError(
                f"{type(self).__name__} observes a pair for each element of the state, so each "
                f"step's y needs shape {(*a.shape, 2)}, but has shape {y.shape}."
            )
        y, both = jnp.where(observed, y, 0), jnp.all(observed, axis=-1)
        alone = jnp.where(jnp.any(observed, axis=-1), self._marginal(jnp.sum(y * y, axis=-1)), 0)
        return jnp.sum(jnp.where(both, self.log_density(y, jnp.where(both, a, 0)), alone))

    def _expected(self, observed: Array, a: Array) -> Array:
        terms = jnp.where(jnp.all(observed, axis=-1), self.information(a), 0)
        return (terms if a.size > 1 else jnp.sum(terms)).reshape(-1)


class GaussianDependence(_Dependence):
    """A Gaussian pair with unit variances and correlation `tanh(a / 2)`."""

    def _radial(self, distance: Array) -> Array:
        return -LOG_TWO_PI - distance / 2

    def _marginal(self, square: Array) -> Array:
        return -(LOG_TWO_PI + square) / 2

    def information(self, a: Array) -> Array:
        return (1 + jnp.tanh(floats(a) / 2) ** 2) / 4

    def _auto_information(self) -> float:
        # The least weight on Fisher's information in the hybrid update (Lange, 2024, section 8.1).
        return 0.5


class StudentTDependence(_Dependence):
    """A Student t pair with unit variances, correlation `tanh(a / 2)` and `nu > 2`."""

    nu: Any

    def __init__(self, nu: Any) -> None:
        self.nu = parameter(nu, "nu")

    def _radial(self, distance: Array) -> Array:
        nu = self.nu
        return jnp.log(nu / (nu - 2)) - LOG_TWO_PI - (nu + 2) / 2 * jnp.log1p(distance / (nu - 2))

    def _marginal(self, square: Array) -> Array:
        return unit_t_log_density(square, self.nu)

    def sample(self, key: PRNGKeyArray, a: Array) -> Array:
        pair_key, scale_key = jax.random.split(key)
        return super().sample(pair_key, a) * unit_t_scale(scale_key, self.nu, floats(a))[..., None]

    def information(self, a: Array) -> Array:
        return (2 + self.nu * (1 + jnp.tanh(floats(a) / 2) ** 2)) / (4 * (self.nu + 4))

    def _auto_information(self) -> Array:
        return (self.nu + 4) / (2 * (self.nu + 3))

    def _checks(self) -> list[Check]:
        return [exceeds(self.nu, 2, "nu")]
