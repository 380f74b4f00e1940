"""Proportions and choices, with log odds as their signal."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Float, PRNGKeyArray

from bellmanjax._model.callback import Check, parameter, replaced
from bellmanjax._model.density import Density, snapped
from bellmanjax._numerics.special import beta_cdf, log_beta_tail
from bellmanjax.families._base import Family, exceeds, floats, tail_within


class Beta(Family):
    """Proportions with mean `μ = sigmoid(a)` and variance `μ (1 - μ) / (1 + kappa)`."""

    _support: ClassVar[str] = "strictly between 0 and 1"
    _placeholder: ClassVar[float] = 0.5
    kappa: Any

    def __init__(self, kappa: Any) -> None:
        self.kappa = parameter(kappa, "kappa")

    def _shapes(self, a: Array) -> tuple[Array, Array]:
        return self.kappa * jax.nn.sigmoid(a), self.kappa * jax.nn.sigmoid(-a)

    def _log_density(self, y: Array, a: Array) -> Array:
        p, q = self._shapes(a)
        constant = special.gammaln(self.kappa) - special.gammaln(p) - special.gammaln(q)
        return constant + (p - 1) * jnp.log(y) + (q - 1) * jnp.log1p(-y)

    def _sample(self, key: PRNGKeyArray, a: Array) -> Array:
        limits = jnp.finfo(a.dtype)
        # Rounding must not put a draw outside the support.
        drawn = jax.random.beta(key, *self._shapes(a), a.shape, a.dtype)
        return jnp.clip(drawn, limits.tiny, 1 - limits.eps)

    def _information(self, a: Array) -> Array:
        p, q = self._shapes(a)
        return (p * q / self.kappa) ** 2 * (special.polygamma(1, p) + special.polygamma(1, q))

    def _mean(self, a: Array) -> Array:
        return jax.nn.sigmoid(a)

    def _variance(self, a: Array) -> Array:
        return jax.nn.sigmoid(a) * jax.nn.sigmoid(-a) / (1 + self.kappa)

    def _cdf(self, y: Array, a: Array) -> Array:
        return beta_cdf(jnp.clip(y, 0, 1), *self._shapes(a))

    def _log_tail(self, y: Array, a: Array, is_upper: bool) -> Array:
        inner = jnp.where((y <= 0) | (y >= 1), 0.5, y)
        inside = log_beta_tail(jnp.log(inner) - jnp.log1p(-inner), *self._shapes(a), is_upper)
        return tail_within(y <= 0, y >= 1, inside, is_upper)

    @property
    def _is_concave(self) -> bool:
        return False

    def _supports(self, y: Array) -> Array:
        return (y > 0) & (y < 1)

    def _checks(self) -> list[Check]:
        return [exceeds(self.kappa, 0, "kappa")]


class Categorical(Density):
    """One of the categories 0 to k. The k elements of `a` are their log odds against category 0.

    The mean, the distribution function and the residuals take the categories as numbers.
    """

    _discrete: ClassVar[bool] = True
    _last: float = eqx.field(static=True)

    def __init__(self) -> None:
        self._last = math.inf

    def _log_chances(self, a: Any) -> Float[Array, "*batch k+1"]:
        a = jnp.atleast_1d(floats(a))
        logits = jnp.concatenate([jnp.zeros_like(a[..., :1]), a], axis=-1)
        logits -= lax.stop_gradient(jnp.max(logits, axis=-1, keepdims=True))
        return logits - jnp.log(jnp.sum(jnp.exp(logits), axis=-1, keepdims=True))

    def probabilities(self, a: Array) -> Array:
        """The chance of each category, along the last axis."""
        return jnp.exp(self._log_chances(a))

    def _categories(self, like: Array) -> Array:
        return lax.broadcasted_iota(like.dtype, like.shape, like.ndim - 1)

    def log_density(self, y: Array, a: Array) -> Array:
        logs, y = self._log_chances(a), snapped(floats(y))
        chosen = self._categories(logs) == y[..., None]
        outside = jnp.where(jnp.isnan(y), y, -jnp.inf)
        return jnp.where(jnp.any(chosen, axis=-1), jnp.sum(jnp.where(chosen, logs, 0), -1), outside)

    def sample(self, key: PRNGKeyArray, a: Array) -> Array:
        logs = self._log_chances(a)
        return jax.random.categorical(key, logs).astype(logs.dtype)

    def information(self, a: Array) -> Array:
        chances = self.probabilities(a)[..., 1:]
        matrix = chances[..., None] * (jnp.eye(chances.shape[-1]) - chances[..., None, :])
        return matrix.astype(chances.dtype) if jnp.ndim(a) else matrix[0, 0]

    def mean(self, a: Array) -> Array:
        chances = self.probabilities(a)
        return jnp.sum(chances * self._categories(chances), axis=-1)

    def cdf(self, y: Array, a: Array) -> Array:
        chances = self.probabilities(a)
        return jnp.sum(jnp.where(self._categories(chances) <= floats(y)[..., None], chances, 0), -1)

    def _traced(
        self, tracer: Any, uses: set[str], y: tuple[int, ...], a: tuple[int, ...]
    ) -> Density:
        if math.prod(y) > 1:
            raise ValueError(
                f"Categorical observes one number at each step, but y has shape {y} there. For "
                "rows of indicators, pass np.asarray(y).argmax(axis=1), with NaN for a missing row."
            )
        return replaced(self, _last=math.prod(a))

    @property
    def _support(self) -> str:  # type: ignore[override]
        return f"a category from 0 to {self._last}, the size of the state or signal"

    def _supports(self, y: Array) -> Array:
        return (y >= 0) & (y <= self._last) & (y == jnp.floor(y))

    def _log_likelihood(self, y: Array, observed: Array, a: Array) -> Array:
        terms = self.log_density(jnp.where(observed, y, 0), a)
        return jnp.sum(jnp.where(observed, terms, 0))

    def _expected(self, observed: Array, a: Array) -> Array:
        return jnp.where(jnp.all(observed), self.information(a).reshape(a.size, a.size), 0)
