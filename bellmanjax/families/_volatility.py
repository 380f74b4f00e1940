"""Returns whose log variance is the state."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray

from bellmanjax._model.callback import Check, parameter
from bellmanjax._numerics.moments import LOG_TWO_PI
from bellmanjax._numerics.special import (
    normal_log_cdf,
    unit_t_cdf,
    unit_t_log_cdf,
    unit_t_log_density,
    unit_t_scale,
)
from bellmanjax.families._base import Family, exceeds


def _squared_shock(y: Array, a: Array) -> Array:
    # A return of exactly zero pulls `a` down without bound, where 0 * exp(-a) would be NaN.
    return (y * jnp.exp(-jnp.where((y == 0) & (a < -80), -80, a) / 2)) ** 2


class _Volatility(Family):
    def _mean(self, a: Array) -> Array:
        return jnp.zeros_like(a)

    def _variance(self, a: Array) -> Array:
        return jnp.exp(a)

    def _marginal_mean(self, mean: Array, variance: Array) -> Array:
        return self.mean(mean)


class GaussianVolatility(_Volatility):
    """Gaussian returns with mean zero and variance `exp(a)`."""

    def _log_density(self, y: Array, a: Array) -> Array:
        return -(LOG_TWO_PI + a + _squared_shock(y, a)) / 2

    def _sample(self, key: PRNGKeyArray, a: Array) -> Array:
        return jax.random.normal(key, a.shape, a.dtype) * jnp.exp(a / 2)

    def _information(self, a: Array) -> Array:
        return jnp.full_like(a, 0.5)

    def _cdf(self, y: Array, a: Array) -> Array:
        return special.ndtr(y * jnp.exp(-a / 2))

    def _log_tail(self, y: Array, a: Array, is_upper: bool) -> Array:
        return normal_log_cdf((-y if is_upper else y) * jnp.exp(-a / 2))


class StudentTVolatility(_Volatility):
    """Student t returns with mean zero, variance `exp(a)` and `nu > 2` degrees of freedom."""

    nu: Any

    def __init__(self, nu: Any) -> None:
        self.nu = parameter(nu, "nu")

    def _log_density(self, y: Array, a: Array) -> Array:
        return unit_t_log_density(_squared_shock(y, a), self.nu) - a / 2

    def _sample(self, key: PRNGKeyArray, a: Array) -> Array:
        normal_key, scale_key = jax.random.split(key)
        return GaussianVolatility().sample(normal_key, a) * unit_t_scale(scale_key, self.nu, a)

    def _information(self, a: Array) -> Array:
        return self.nu / (2 * self.nu + 6) * jnp.ones_like(a)

    def _cdf(self, y: Array, a: Array) -> Array:
        return unit_t_cdf(y * jnp.exp(-a / 2), self.nu)

    def _log_tail(self, y: Array, a: Array, is_upper: bool) -> Array:
        return unit_t_log_cdf((-y if is_upper else y) * jnp.exp(-a / 2), self.nu)

    def _checks(self) -> list[Check]:
        return [exceeds(self.nu, 2, "nu")]
