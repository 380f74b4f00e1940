"""Maxima of blocks, and excesses over a threshold.

For a standardised value z, both laws are simple in t = log(1 + ξ z) / ξ, which is z itself at
ξ = 0. t has Gumbel's law in the first, and the exponential law in the second.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray

from bellmanjax._model.callback import Check, finite, parameter
from bellmanjax._numerics.special import expm1_over, log1p_over
from bellmanjax.families._base import Family, exceeds, tail_within
from bellmanjax.families._durations import log_tail_by_hazard

_ZETA = scipy.special.zeta(np.arange(2, 7)).tolist()


class _Extreme(Family):
    xi: Any

    def _reduced(self, z: Array) -> tuple[Array, Array]:
        """t, and whether z lies inside the support. Outside it t is zero."""
        is_inside = self.xi * z > -1
        return log1p_over(self.xi, jnp.where(is_inside, z, 0)), is_inside

    def _with_slope(self, z: Array, rest: Callable[[Array], Array]) -> Array:
        """`rest(t) - (1 + ξ) t`. At the edge only ξ = -1 has a finite density."""
        t, is_inside = self._reduced(z)
        at_edge = jnp.where((self.xi == -1) & (z == 1), jnp.zeros_like(t), -jnp.inf)
        return jnp.where(is_inside, rest(t) - (1 + self.xi) * t, at_edge)

    def _cdf(self, y: Array, a: Array) -> Array:
        return jnp.exp(self._log_tail(y, a, False))

    def _below(self, bound: float, formula: Callable[[Array], Array], sign: int = 1) -> Array:
        """`formula(ξ)`, which is infinite unless `sign` ξ lies below the `bound`."""
        exists = sign * self.xi < bound
        return jnp.where(exists, formula(jnp.where(exists, self.xi, 0.0)), jnp.inf)

    @property
    def _is_concave(self) -> bool:
        return False

    def _checks(self) -> list[Check]:
        return [finite(self.xi, "xi")]


def _log_gammas(xi: Array) -> tuple[Array, Array]:
    """g(ξ) / ξ and (g(2ξ) - 2 g(ξ)) / ξ², for g(ξ) = log Γ(1 - ξ) = γ ξ + Σ ζ(k) ξᵏ / k."""
    is_small = jnp.abs(xi) < 2e-3
    far, terms = jnp.where(is_small, 0.25, xi), list(enumerate(_ZETA, 2))
    first = np.euler_gamma + sum(zeta / k * xi ** (k - 1) for k, zeta in terms)
    second = sum(zeta / k * (2**k - 2) * xi ** (k - 2) for k, zeta in terms)
    once, twice = special.gammaln(1 - far), special.gammaln(1 - 2 * jnp.minimum(far, 0.5 - 1e-7))
    return jnp.where(is_small, first, once / far), jnp.where(
        is_small, second, (twice - 2 * once) / far**2
    )


class GEV(_Extreme):
    """The generalised extreme value law, with location `a` and scale `sigma`.

    A positive shape `xi` is a heavy tail, and a negative one an upper bound. SciPy's `c` is `-xi`.
    """

    sigma: Any

    def __init__(self, sigma: Any, xi: Any) -> None:
        self.sigma, self.xi = parameter(sigma, "sigma"), parameter(xi, "xi")

    def _log_density(self, y: Array, a: Array) -> Array:
        return self._with_slope((y - a) / self.sigma, lambda t: -jnp.exp(-t)) - jnp.log(self.sigma)

    def _sample(self, key: PRNGKeyArray, a: Array) -> Array:
        return a + self.sigma * expm1_over(self.xi, jax.random.gumbel(key, a.shape, a.dtype))

    def _information(self, a: Array) -> Array:
        unit = self._below(0.5, lambda xi: (1 + xi) ** 2 * special.gamma(1 + 2 * xi), -1)
        return unit / self.sigma**2 * jnp.ones_like(a)

    def _mean(self, a: Array) -> Array:
        return a + self.sigma * self._below(1, lambda xi: expm1_over(xi, _log_gammas(xi)[0]))

    def _marginal_mean(self, mean: Array, variance: Array) -> Array:
        return self.mean(mean)

    def _variance(self, a: Array) -> Array:
        def unit(xi: Array) -> Array:
            first, second = _log_gammas(xi)
            return jnp.exp(2 * xi * first) * expm1_over(xi**2, second)

        return self.sigma**2 * self._below(0.5, unit) * jnp.ones_like(a)

    def _log_tail(self, y: Array, a: Array, is_upper: bool) -> Array:
        t, is_inside = self._reduced((y - a) / self.sigma)
        inside = log_tail_by_hazard(-t, not is_upper)
        return tail_within(~is_inside & (y < a), ~is_inside & (y > a), inside, is_upper)

    def _maximiser(self, y: Array) -> Array:
        return y - self.sigma * expm1_over(self.xi, -jnp.log1p(jnp.maximum(self.xi, -0.9)))

    def _unit_variance(self, a: Array) -> Array:
        return self.sigma**2 * jnp.ones_like(a)

    def _checks(self) -> list[Check]:
        return [exceeds(self.sigma, 0, "sigma"), *super()._checks()]


class GeneralizedPareto(_Extreme):
    """Excesses over a threshold, with scale `exp(a)`. A shape `xi` above zero is the heavy tail."""

    _support: ClassVar[str] = "finite and not negative"
    _placeholder: ClassVar[float] = 0.0

    def __init__(self, xi: Any) -> None:
        self.xi = parameter(xi, "xi")

    def _log_density(self, y: Array, a: Array) -> Array:
        return self._with_slope(y * jnp.exp(-a), jnp.zeros_like) - a

    def _sample(self, key: PRNGKeyArray, a: Array) -> Array:
        return jnp.exp(a) * expm1_over(self.xi, jax.random.exponential(key, a.shape, a.dtype))

    def _information(self, a: Array) -> Array:
        return self._below(0.5, lambda xi: 1 / (1 + 2 * xi), -1) * jnp.ones_like(a)

    def _mean(self, a: Array) -> Array:
        return jnp.exp(a) * self._below(1, lambda xi: 1 / (1 - xi))

    def _marginal_mean(self, mean: Array, variance: Array) -> Array:
        return self.mean(mean + variance / 2)

    def _variance(self, a: Array) -> Array:
        return jnp.exp(2 * a) * self._below(0.5, lambda xi: 1 / ((1 - xi) ** 2 * (1 - 2 * xi)))

    def _log_tail(self, y: Array, a: Array, is_upper: bool) -> Array:
        t, is_inside = self._reduced(jnp.where(y > 0, y, 1) * jnp.exp(-a))
        inside = log_tail_by_hazard(jnp.log(jnp.where(is_inside, t, 1)), is_upper)
        return tail_within(y <= 0, ~is_inside & (y > 0), inside, is_upper)

    def _maximiser(self, y: Array) -> Array:
        return jnp.log(jnp.where(y > 0, y, 1))

    def _unit_variance(self, a: Array) -> Array:
        return jnp.ones_like(a)

    def _supports(self, y: Array) -> Array:
        return jnp.isfinite(y) & (y >= 0)
