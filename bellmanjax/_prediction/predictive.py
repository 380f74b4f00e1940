"""The predictive law of y: an observation density, averaged over a Gaussian signal s.

    F(y) = E[F(y | s)],    mean = E[mean(s)],    variance = E[variance(s)] + Var[mean(s)]

The averages are by quadrature. Forecasts, `fit_each`, backtests and residuals all take their
moments, distribution function and quantiles from here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special, stats
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.rules import with_value
from bellmanjax._model.signal import Signal
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Marginal

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(64)
_PANEL_EDGES = np.linspace(-8, 8, 17)
_PANEL_NODES, _PANEL_WEIGHTS = np.polynomial.legendre.leggauss(4)
# A search for a quantile spaces its nodes evenly over `_REACH` standard deviations each way. They
# come in groups, so that a loop can vary their number at run time.
_REACH, _GROUP, _MOST_GROUPS = 5.0, 8, 64


class Predictive(NamedTuple):
    """The law of y under a `density` whose signal has this mean and covariance."""

    density: Any
    centre: Float[Array, "*p"]
    cov: Float[Array, "p p"]
    # The diagonal of `cov`, which many columns then need not pay for.
    variances: Float[Array, " p"]

    @staticmethod
    def of(obs: Signal, shape: tuple[int, ...], state: Marginal) -> "Predictive":
        """For a state of this `shape`, with this mean and covariance."""
        offset, loadings = obs._linear_form(shape)
        centre = offset + la.matvec(loadings, state[0]).reshape(offset.shape)
        cross = la.matmul(loadings, state[1])
        return Predictive(
            obs.obs, centre, la.matmul(cross, loadings.T), jnp.sum(cross * loadings, axis=1)
        )

    @property
    def spread(self) -> Float[Array, "*p"]:
        """The signal's standard deviations."""
        variances = self.variances.reshape(self.centre.shape)
        return jnp.where(variances <= 0, 0, jnp.sqrt(jnp.where(variances <= 0, 1, variances)))

    def as_gaussian(self, size: int) -> Marginal:
        """The mean and covariance of the `size` elements of y, under `Normal`."""
        return jnp.broadcast_to(self.centre.ravel(), (size,)), self.cov + self.density._noise(
            size
        ).cov

    def standardised(self, y: Float[Array, "*p"]) -> Float[Array, "*p"]:
        """Under `Normal`, each element's distance from its mean in standard deviations."""
        variances = self.spread.ravel() ** 2 + self.density._variances()
        return ((y.ravel() - self.centre.ravel()) / jnp.sqrt(variances)).reshape(y.shape)

    def _panels(self, posterior: "Predictive") -> tuple[Array, Array, Array]:
        """Nodes z for the standardised signal, the widths that they stand for, and the two ends.

        A sharp density makes F(y | s) a step near the posterior signal, so the panels crowd there.
        """
        mean, std, dtype = self.centre.reshape(1, -1), self.spread.reshape(1, -1), self.cov.dtype
        grid = jnp.asarray(_PANEL_EDGES, dtype)[:, None]
        near = posterior.centre.reshape(1, -1) + posterior.spread.reshape(1, -1) * grid
        near = (near - mean) / jnp.where(std > 0, std, 1)
        edges = jnp.sort(jnp.concatenate([jnp.broadcast_to(grid, near.shape), near]), axis=0)
        half, middle = (edges[1:] - edges[:-1])[:, None] / 2, (edges[1:] + edges[:-1])[:, None] / 2
        z = middle + half * jnp.asarray(_PANEL_NODES, dtype)[None, :, None]
        widths = half * jnp.asarray(_PANEL_WEIGHTS, dtype)[None, :, None]
        return z.reshape(-1, mean.size), widths.reshape(-1, mean.size), edges[:: len(edges) - 1]

    def _given(self, y: Float[Array, "*p"], signals: Array) -> Float[Array, "n k p"]:
        """F(y | s) for each signal. For a law with atoms, a second row holds F just before y."""
        own = self.density._cdf_ends if self.density._has_atoms else self.density.cdf
        chances = jax.vmap(lambda s: own(y, s.reshape(self.centre.shape)))(signals)
        return chances.reshape(len(signals), -1, y.size)

    def cdf(self, y: Float[Array, "*p"], signals: Array) -> Float[Array, "k *p"]:
        """F(y), as in `_given`, over draws of the signal."""
        return jnp.mean(self._given(y, signals), axis=0).reshape(-1, *y.shape)

    def cdf_near(self, y: Float[Array, "*p"], posterior: "Predictive") -> Float[Array, "k *p"]:
        """F(y) by quadrature, for the y that gave this `posterior`.

        A count's F(y | s) is a slow series, but its slope F' in s has a closed form and one sign.
        So it is integrated by parts, from the low end to the high one:

            F(y) = F(y | high) + (F(y | low) - F(y | high)) ∫ Φ(z) F' dz / ∫ F' dz.
        """
        z, widths, ends = self._panels(posterior)
        signals, ends = (
            self.centre.reshape(1, -1) + self.spread.reshape(1, -1) * x for x in (z, ends)
        )
        if not self.density._is_ordered:
            weights = (widths * stats.norm.pdf(z))[:, None]
            total = jnp.sum(weights * self._given(y, signals), axis=0) / jnp.sum(weights, axis=0)
            return total.reshape(-1, *y.shape)
        slopes = jax.jvp(lambda s: self._given(y, s), (signals,), (jnp.ones_like(signals),))[1]
        weights = widths[:, None] * jnp.where(jnp.isfinite(slopes), slopes, 0)
        total, (low, high) = jnp.sum(weights, axis=0), self._given(y, ends)
        share = jnp.sum(weights * special.ndtr(z)[:, None], axis=0) / jnp.where(total, total, 1)
        return (high + (low - high) * jnp.where(total, share, 0.5)).reshape(-1, *y.shape)

    def elements(self, shape: tuple[int, ...]) -> tuple["Element", Bool[Array, "*p"]]:
        """Each element's own law, for a family and a y of this shape.

        Also says where the signal's outer hundredth in each tail holds most of the mean.
        """
        each = jax.tree.map(
            lambda x: jnp.broadcast_to(jnp.ravel(x), (np.prod(shape, dtype=int),)),
            (self.density, self.centre, self.spread),
        )
        return jax.tree.map(lambda x: x.reshape(shape), jax.vmap(Element.of)(*each))


class Element(NamedTuple):
    """One element of y: its family, its signal's `centre` and `spread`, and its own moments."""

    family: Any
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    mean: Float[Array, ""]
    std: Float[Array, ""]

    @staticmethod
    def of(family: Any, centre: Array, spread: Array) -> tuple["Element", Bool[Array, ""]]:
        weights = jnp.asarray(_WEIGHTS / _WEIGHTS.sum(), centre.dtype)
        signals = centre + spread * jnp.asarray(_NODES, centre.dtype)
        means, exact = family.mean(signals), family._marginal_mean(centre, spread**2)
        mean = jnp.sum(weights * means) if exact is None else exact
        std = jnp.sqrt(jnp.sum(weights * (family._variance(signals) + (means - mean) ** 2)))
        usual = jnp.sum(jnp.where(np.abs(_NODES) < 2.33, weights * jnp.abs(means), 0))
        is_far = usual < jnp.maximum(jnp.sum(weights * jnp.abs(means)), jnp.abs(mean)) / 2
        return Element(family, centre, spread, mean, std), is_far

    def _sums(self, y: Array, group: Array, groups: Array) -> Float[Array, " 2"]:
        """One group's sums of weight × F(y | s) and of weight. F(y) is the ratio of the totals."""
        places = (group * _GROUP + jnp.arange(_GROUP) + 0.5) / (groups * _GROUP)
        z = (_REACH * (2 * places - 1)).astype(y.dtype)
        weights, chances = jnp.exp(-z * z / 2), self.family.cdf(y, self.centre + self.spread * z)
        return jnp.stack([jnp.sum(weights * chances), jnp.sum(weights)])

    def quantile(self, q: Float[Array, ""]) -> Float[Array, ""]:
        """The least y whose distribution function F reaches `q`.

        The search carries no derivatives. Where F is continuous, F(y) = q gives ∂F + F'(y) dy = dq.
        So dy = (dq - ∂F) / F'(y), the derivative of (q - F(y)) / slope with y and slope held fixed.
        """
        y, groups = _find_quantile(
            lax.stop_gradient(self), lax.stop_gradient(q).astype(self.mean.dtype)
        )
        if not self.family._discrete:

            def cdf(law: Element, y: Array) -> Array:
                def group(j: Array) -> Array:
                    return jnp.where(
                        j < groups, law._sums(y, jnp.minimum(j, groups - 1), groups), 0
                    )

                return jnp.divide(*lax.map(group, jnp.arange(_MOST_GROUPS)).sum(axis=0))

            slope = jax.jvp(lambda y: cdf(lax.stop_gradient(self), y), (y,), (jnp.ones_like(y),))[1]
            y = with_value(y, (q.astype(y.dtype) - cdf(self, y)) / slope)
        # Without exposure y is known.
        return jnp.where(self.std == 0, self.mean, y)


def _find_quantile(law: Element, q: Float[Array, ""]) -> tuple[Float[Array, ""], Array]:
    """The quantile, and how many groups of nodes the distribution function F takes.

    The search is by false position on Φ⁻¹(F) against the inverse sinh of y, which is nearly
    straight for light and heavy tails alike. Every eighth step is a bisection.
    """
    family, eps = law.family, la.epsilon(law.mean)
    # Nodes as far apart as the noise is wide, in the signal's units, leave an error near 1e-8.
    sharpest = jnp.max(family.information(law.centre + law.spread * jnp.array([-2, 0, 2])))
    count = 2 * _REACH * jnp.sqrt(1 + jnp.nan_to_num(law.spread**2 * sharpest))
    groups = jnp.clip(jnp.ceil(count / _GROUP), 2, _MOST_GROUPS).astype(jnp.int32)
    middle, unit = family.mean(law.centre), jnp.sqrt(family._variance(law.centre))
    # A tail may be too heavy for either.
    middle, unit = jnp.where(middle < np.inf, middle, 0), jnp.where(unit < np.inf, unit, 1)
    # Cantelli's inequality brackets the quantile.
    ends = law.mean + 1.01 * law.std * jnp.stack([-jnp.sqrt(1 / q - 1), jnp.sqrt(q / (1 - q))])
    ends = jnp.clip(jnp.nan_to_num(ends), -(eps**-4), eps**-4)
    ends = jnp.where(jnp.isfinite(law.std), ends, eps**-4 * jnp.array([-1, 1], q.dtype))
    if family._discrete:
        ends, unit = jnp.maximum(jnp.floor(ends), jnp.array([-1, 0])), jnp.maximum(unit, 1)

    def is_open(state: tuple[Array, ...]) -> Array:
        ends, misses, _, turn = state
        is_wide = ends[1] - ends[0] > (1 if family._discrete else 0) + 4 * eps * jnp.abs(ends[1])
        is_off = True if family._discrete else jnp.min(jnp.abs(misses)) > max(1e-6, 100 * eps)
        return is_wide & is_off & (turn < 200) & jnp.isfinite(law.centre + law.spread)

    def shrink_bracket(state: tuple[Array, ...]) -> tuple[Array, ...]:
        ends, misses, last, turn = state
        u, share = jnp.arcsinh((ends - middle) / unit), misses[0] / (misses[0] - misses[1])
        share = jnp.where(jnp.all(jnp.isfinite(misses)) & (turn % 8 < 7), share, 0.5)
        y = middle + unit * jnp.sinh(u[0] + share * (u[1] - u[0]))
        if family._discrete:
            y = jnp.clip(jnp.floor(y), ends[0] + 1, ends[1] - 1)
        y = jnp.where((y > ends[0]) & (y < ends[1]), y, jnp.mean(ends))
        add = lambda j, sums: sums + law._sums(y, j, groups)  # noqa: E731
        chance = jnp.divide(*lax.fori_loop(0, groups, add, jnp.zeros(2, y.dtype)))
        miss = special.ndtri(jnp.clip(chance, 0, 1)) - special.ndtri(q)
        moves = jnp.stack([miss < 0, ~(miss < 0)])
        # Halve the miss of an end that stays twice, so that it moves too (the Illinois rule).
        misses = jnp.where(moves, miss, jnp.where(last == moves, misses / 2, misses))
        return jnp.where(moves, y, ends), misses, moves, turn + 1

    start: Any = ends, jnp.array([-jnp.inf, jnp.inf], q.dtype), jnp.zeros(2, bool), jnp.int32(0)
    ends, misses, *_ = lax.while_loop(is_open, shrink_bracket, start)
    found = ends[1] if family._discrete else jnp.where(-misses[0] < misses[1], ends[0], ends[1])
    return jnp.where(jnp.isfinite(law.centre + law.spread), found, jnp.nan), groups
