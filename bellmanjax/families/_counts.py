"""Counts."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray

from bellmanjax._model.callback import Check, parameter
from bellmanjax._model.density import snapped
from bellmanjax._numerics.special import (
    beta_cdf,
    draw_counts,
    gamma_survival,
    log_beta_tail,
    log_gamma_ratio,
    log_gamma_tail,
    softplus,
)
from bellmanjax.families._base import Family, exceeds, tail_within


def _is_count(y: Array) -> Array:
    return jnp.isfinite(y) & (y >= 0) & (y == jnp.floor(y))


def _next_count(y: Array) -> Array:
    return jnp.floor(jnp.abs(y)) + 1


class _Count(Family):
    _support: ClassVar[str] = "a count: a whole number that is not negative"
    _discrete: ClassVar[bool] = True
    _is_ordered: ClassVar[bool] = True
    _placeholder: ClassVar[float] = 0.0
    _takes_exposure: ClassVar[Any] = True

    def _supports(self, y: Array) -> Array:
        return _is_count(y)

    def _mean(self, a: Array) -> Array:
        return jnp.exp(a)

    def _marginal_mean(self, mean: Array, variance: Array) -> Array | None:
        return self.mean(mean + variance / 2)


class Poisson(_Count):
    """Counts with mean `exp(a)`."""

    def _log_density(self, y: Array, a: Array) -> Array:
        return y * a - jnp.exp(a) - special.gammaln(y + 1)

    def _sample(self, key: PRNGKeyArray, a: Array) -> Array:
        return draw_counts(key, jnp.exp(a))

    def _information(self, a: Array) -> Array:
        return jnp.exp(a)

    def _variance(self, a: Array) -> Array:
        return jnp.exp(a)

    def _cdf(self, y: Array, a: Array) -> Array:
        return jnp.where(y < 0, 0, gamma_survival(jnp.exp(a), _next_count(y)))

    def _log_tail(self, y: Array, a: Array, is_upper: bool) -> Array:
        return tail_within(y < 0, False, log_gamma_tail(a, _next_count(y), not is_upper), is_upper)


class NegativeBinomial(_Count):
    """Counts with mean `λ = exp(a)` and variance `λ + λ² / kappa`."""

    kappa: Any

    def __init__(self, kappa: Any) -> None:
        self.kappa = parameter(kappa, "kappa")

    def _log_density(self, y: Array, a: Array) -> Array:
        log_odds = a - jnp.log(self.kappa)
        constant = log_gamma_ratio(self.kappa, y) - special.gammaln(y + 1)
        return constant - self.kappa * softplus(log_odds) - y * softplus(-log_odds)

    def _sample(self, key: PRNGKeyArray, a: Array) -> Array:
        rate_key, count_key = jax.random.split(key)
        frailty = jax.random.gamma(rate_key, self.kappa, a.shape, a.dtype) / self.kappa
        return draw_counts(count_key, jnp.exp(a) * frailty)

    def _information(self, a: Array) -> Array:
        return self.kappa * jax.nn.sigmoid(a - jnp.log(self.kappa))

    def _variance(self, a: Array) -> Array:
        return jnp.exp(a) * (1 + jnp.exp(a) / self.kappa)

    def _cdf(self, y: Array, a: Array) -> Array:
        # For a larger kappa, the law equals Poisson's to more digits than the beta function keeps.
        kappa = jnp.minimum(self.kappa, jnp.maximum(jnp.finfo(a.dtype).eps ** -0.5, 1e4 * y))
        success = jax.nn.sigmoid(jnp.log(kappa) - a)
        return jnp.where(y < 0, 0, beta_cdf(success, kappa, _next_count(y)))

    def _log_tail(self, y: Array, a: Array, is_upper: bool) -> Array:
        inside = log_beta_tail(jnp.log(self.kappa) - a, self.kappa, _next_count(y), is_upper)
        return tail_within(y < 0, False, inside, is_upper)

    def _checks(self) -> list[Check]:
        return [exceeds(self.kappa, 0, "kappa")]


class Binomial(_Count):
    """Successes out of `trials`, with log odds `a`."""

    _support: ClassVar[str] = "a whole number from 0 to the number of trials"
    _takes_exposure: ClassVar[Any] = False
    _takes_categories: ClassVar[bool] = True
    trials: Any

    def __init__(self, trials: Any = 1) -> None:
        self.trials = parameter(trials, "trials")

    @property
    def _trials(self) -> Array:
        return snapped(self.trials)

    def _log_density(self, y: Array, a: Array) -> Array:
        failures = self._trials - y
        constant = log_gamma_ratio(failures + 1, y) - special.gammaln(y + 1)
        return constant - y * softplus(-a) - failures * softplus(a)

    def _sample(self, key: PRNGKeyArray, a: Array) -> Array:
        # JAX's sampler fails on float32 arguments when float64 is on.
        chance = jax.nn.sigmoid(a).astype(float)
        return jax.random.binomial(key, jnp.asarray(self._trials, float), chance).astype(a.dtype)

    def _information(self, a: Array) -> Array:
        return self._trials * jax.nn.sigmoid(a) * jax.nn.sigmoid(-a)

    def _mean(self, a: Array) -> Array:
        return self._trials * jax.nn.sigmoid(a)

    def _marginal_mean(self, mean: Array, variance: Array) -> None:
        return None

    def _variance(self, a: Array) -> Array:
        return self._information(a)

    def _cdf(self, y: Array, a: Array) -> Array:
        inside = beta_cdf(jax.nn.sigmoid(-a), self._others(y), _next_count(y))
        return jnp.where(y < 0, 0, jnp.where(y >= self._trials, 1, inside))

    def _log_tail(self, y: Array, a: Array, is_upper: bool) -> Array:
        inside = log_beta_tail(-a, self._others(y), _next_count(y), is_upper)
        return tail_within(y < 0, y >= self._trials, inside, is_upper)

    def _others(self, y: Array) -> Array:
        return jnp.maximum(self._trials + 1 - _next_count(y), 1)

    def _supports(self, y: Array) -> Array:
        return _is_count(y) & (y <= self._trials)

    def _checks(self) -> list[Check]:
        return [Check(jnp.all(_is_count(self._trials)), "trials must be a whole number, 0 or more")]
