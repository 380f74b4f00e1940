"""Waiting times."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray

from bellmanjax._model.callback import Check, parameter
from bellmanjax._numerics.special import gamma_cdf, log_gamma_tail, stirling_gap
from bellmanjax.families._base import Family, exceeds, tail_within


def _log(y: Array) -> Array:
    return jnp.log(jnp.where(y <= 0, 1, y))


def log_tail_by_hazard(u: Array, is_upper: bool) -> Array:
    """The log of exp(-H), or of one minus it, for H = exp(u)."""
    if is_upper:
        return -jnp.exp(u)
    # log(1 - exp(-H)) is u - H / 2 for a tiny H, and zero for a large one.
    lower = jnp.log(-jnp.expm1(-jnp.exp(jnp.clip(u, -20, 7))))
    return jnp.where(u < -15, u - jnp.exp(jnp.minimum(u, 0)) / 2, lower)


class _ByHazard(Family):
    """A law whose survival function is exp(-H), for a cumulative hazard H = exp(u)."""

    @abc.abstractmethod
    def _log_hazard(self, log_y: Array, a: Array) -> Array:
        """The log of the cumulative hazard."""

    def _cdf(self, y: Array, a: Array) -> Array:
        return -jnp.expm1(self._log_tail(y, a, True))

    def _log_tail(self, y: Array, a: Array, is_upper: bool) -> Array:
        inside = log_tail_by_hazard(self._log_hazard(_log(y), a), is_upper)
        return tail_within(y <= 0, False, inside, is_upper)


class Exponential(_ByHazard):
    """Waiting times with intensity `exp(a)`, so with mean `exp(-a)`."""

    _support: ClassVar[str] = "finite and not negative"

    def _log_density(self, y: Array, a: Array) -> Array:
        return a - jnp.exp(a + jnp.log(y))

    def _sample(self, key: PRNGKeyArray, a: Array) -> Array:
        return jax.random.exponential(key, a.shape, a.dtype) * jnp.exp(-a)

    def _information(self, a: Array) -> Array:
        return jnp.ones_like(a)

    def _mean(self, a: Array) -> Array:
        return jnp.exp(-a)

    def _marginal_mean(self, mean: Array, variance: Array) -> Array:
        return self.mean(mean - variance / 2)

    def _variance(self, a: Array) -> Array:
        return jnp.exp(-2 * a)

    def _log_hazard(self, log_y: Array, a: Array) -> Array:
        return log_y + a

    def _supports(self, y: Array) -> Array:
        return jnp.isfinite(y) & (y >= 0)


class _Duration(Family):
    _support: ClassVar[str] = "finite and positive"
    kappa: Any

    def __init__(self, kappa: Any) -> None:
        self.kappa = parameter(kappa, "kappa")

    def _marginal_mean(self, mean: Array, variance: Array) -> Array:
        return self.mean(mean + variance / 2)

    def _supports(self, y: Array) -> Array:
        return jnp.isfinite(y) & (y > 0)

    def _checks(self) -> list[Check]:
        return [exceeds(self.kappa, 0, "kappa")]


class Gamma(_Duration):
    """Durations with shape `kappa` and scale `exp(a)`."""

    def _log_density(self, y: Array, a: Array) -> Array:
        # Around the mean, so that nothing cancels as the shape grows.
        gap = jnp.log(y) - jnp.log(self.kappa) - a
        return self.kappa * (gap - jnp.expm1(gap)) - (jnp.log(y) + stirling_gap(self.kappa))

    def _sample(self, key: PRNGKeyArray, a: Array) -> Array:
        return jax.random.gamma(key, self.kappa, a.shape, a.dtype) * jnp.exp(a)

    def _information(self, a: Array) -> Array:
        return self.kappa * jnp.ones_like(a)

    def _mean(self, a: Array) -> Array:
        return self.kappa * jnp.exp(a)

    def _variance(self, a: Array) -> Array:
        return self.kappa * jnp.exp(2 * a)

    def _cdf(self, y: Array, a: Array) -> Array:
        return gamma_cdf(jnp.maximum(y, 0) * jnp.exp(-a), self.kappa)

    def _log_tail(self, y: Array, a: Array, is_upper: bool) -> Array:
        inside = log_gamma_tail(_log(y) - a, self.kappa, is_upper)
        return tail_within(y <= 0, False, inside, is_upper)


class Weibull(_Duration, _ByHazard):
    """Durations with shape `kappa` and scale `exp(a)`."""

    def _log_density(self, y: Array, a: Array) -> Array:
        scaled = self.kappa * (jnp.log(y) - a)
        return scaled - jnp.exp(scaled) + (jnp.log(self.kappa) - jnp.log(y))

    def _sample(self, key: PRNGKeyArray, a: Array) -> Array:
        return jax.random.exponential(key, a.shape, a.dtype) ** (1 / self.kappa) * jnp.exp(a)

    def _information(self, a: Array) -> Array:
        return self.kappa**2 * jnp.ones_like(a)

    def _mean(self, a: Array) -> Array:
        return jnp.exp(a + special.gammaln(1 + 1 / self.kappa))

    def _variance(self, a: Array) -> Array:
        return jnp.exp(2 * a + special.gammaln(1 + 2 / self.kappa)) - self._mean(a) ** 2

    def _log_hazard(self, log_y: Array, a: Array) -> Array:
        return self.kappa * (log_y - a)
