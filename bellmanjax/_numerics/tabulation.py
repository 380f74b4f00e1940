"""A scalar law known only by its log density: its total, mean, distribution function and draws.

The method is adaptive Newton-Cotes quadrature. Panels double in width away from the mode, to reach
heavy tails, and the worst is halved until all are accurate, to resolve kinks and edges. Each holds
a polynomial through nine evenly spaced points. Densities integrate it, and counts sum it by the
Euler-Maclaurin formula, so a spacing of one is exact and a mean of a million costs no more.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from bellmanjax._numerics import linalg as la

_POINTS = 9
_DOUBLINGS = 32
_SPLITS = 64
_BERNOULLI = (1, -1 / 2, 1 / 6, 0, -1 / 30, 0, 1 / 42, 0, -1 / 30)
_EIGHTH_DIFFERENCE = np.array([(-1) ** k * math.comb(8, k) for k in range(_POINTS)], float)


class Support(NamedTuple):
    """An interval, or the whole numbers in it. Tables run over an unbounded coordinate `u`."""

    low: float
    high: float
    discrete: bool

    def contains(self, y: Array) -> Array:
        inside = jnp.isfinite(y) & (y >= self.low) & (y <= self.high)
        return inside & (y == jnp.floor(y)) if self.discrete else inside

    @property
    def _ends(self) -> tuple[bool, bool]:
        return (False, False) if self.discrete else (self.low > -math.inf, self.high < math.inf)

    def to_y(self, u: Array) -> tuple[Array, Array]:
        """The observation y at `u`, and the log of the Jacobian dy/du."""
        low, high = self.low, self.high
        if all(self._ends):
            gap = (high - low) * jax.nn.sigmoid(-jnp.abs(u))
            return jnp.where(u < 0, low + gap, high - gap), jnp.log(gap) + jax.nn.log_sigmoid(
                jnp.abs(u)
            )
        if any(self._ends):
            return (low + jnp.exp(u), u) if self._ends[0] else (high - jnp.exp(-u), -u)
        return u, jnp.zeros_like(u)

    def to_u(self, y: Array) -> Array:
        has_low, has_high = self._ends
        if not (has_low or has_high):
            return y
        y = jnp.clip(y, self.low, self.high)
        return (jnp.log(y - self.low) if has_low else jnp.zeros_like(y)) - (
            jnp.log(self.high - y) if has_high else 0
        )


@functools.cache
def _running_sums() -> np.ndarray:
    """The weights that sum a panel's polynomial p from its start, t = -1, up to t in [-1, 1].

    By Euler-Maclaurin the sum is Σ Bₖ/k! times the change in the kth derivative of ∫p. The axes
    are k, which is also the power of 1 / spacing, the power of t, and the panel's nine points.
    """
    points = np.linspace(-1, 1, _POINTS)
    terms = np.zeros((_POINTS, _POINTS + 1, _POINTS))
    for k, column in enumerate(np.linalg.inv(np.vander(points, increasing=True)).T):
        integral = 4 * np.polynomial.Polynomial(column).integ()
        for order, number in enumerate(_BERNOULLI):
            term = number / math.factorial(order) / 4**order * integral.deriv(order)
            coefficients = (term - term(-1)).coef
            terms[order, : len(coefficients), k] = coefficients
    return terms


class _Panels(NamedTuple):
    start: Float[Array, " k"]
    spacing: Float[Array, " k"]
    mass: Float[Array, " k"]
    moment: Float[Array, " k"]
    error: Float[Array, " k"]


class Tabulation:
    """The law whose log density, a function of one number, is `log_density`.

    If `is_normalised` is false, the law must be continuous, and the constant term may be missing.
    """

    def __init__(
        self,
        log_density: Callable[[Array], Array],
        support: Support,
        dtype: jnp.dtype,
        is_normalised: bool = True,
    ) -> None:
        self._log_density, self._support, self._dtype = log_density, support, dtype
        # The lowest count is kept out of the panels, because its mass is often inflated.
        self._has_atom = support.discrete and support.low > -math.inf
        self._lowest = jnp.asarray(support.low if self._has_atom else 0, dtype)
        self._atom = jnp.exp(log_density(self._lowest)) if self._has_atom else 0 * self._lowest
        self._mode, scale = self._locate()
        if not is_normalised:
            constant = self._log_densities(self._mode[None])[0] + jnp.log(scale)
            self._log_density = lambda y: log_density(y) - constant
        self._panels = self._refine(self._cover(scale))
        self.total = self._atom + jnp.sum(self._panels.mass)
        # The panels reach 4e9 scales, so a total near that shows tails that never fall away.
        is_finite = (self.total > 0) & (self.total < 1e6)
        self.is_proper = integrates_to_one(self.total) if is_normalised else is_finite

    def _log_densities(self, u: Array) -> Array:
        """The log density of `u`."""
        y, log_slope = self._support.to_y(u)
        log_densities = jax.vmap(self._log_density)(y.reshape(-1)).reshape(u.shape) + log_slope
        counted = self._support.contains(y) & (log_densities < jnp.inf)
        return jnp.where(
            counted & (y > self._lowest) if self._has_atom else counted, log_densities, -jnp.inf
        )

    def _whole(self, u: Array) -> Array:
        return jnp.round(u) if self._support.discrete else u

    def _locate(self) -> tuple[Array, Array]:
        """The mode, by ever finer grids, and a distance over which the log density falls by 1/2."""
        fractions = jnp.asarray(np.arange(-4, 5) / 4, self._dtype)

        def best(points: Array) -> tuple[Array, Array]:
            log_densities = self._log_densities(points)
            first = jnp.argmax(log_densities[1:-1])
            near = lax.dynamic_slice(log_densities, (first,), (3,))
            drops = jnp.where(jnp.isfinite(near), near[1] - near, 0)
            lone = jnp.isinf(near[0]) & jnp.isinf(near[2])
            return lax.dynamic_slice(points, (first,), (3,)), lone | (jnp.max(drops) > 0.5)

        def zoom(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (left, middle, right), _, count = state
            reach = jnp.where(fractions < 0, middle - left, right - middle)
            return *best(self._whole(middle + fractions * reach)), count + 1

        def is_sharp(state: tuple[Array, Array, Array]) -> Array:
            (left, _, right), sharp, count = state
            return sharp & (count < 60) & (right - left > (2 if self._support.discrete else 0))

        span = 7 if any(self._support._ends) else 36 if self._support.discrete else 70
        grid = self._whole(
            self._lowest + jnp.asarray(np.sinh(np.linspace(-span, span, 73)), self._dtype)
        )
        (left, mode, right), _, _ = lax.while_loop(is_sharp, zoom, (*best(grid), jnp.int32(0)))
        at_mode = self._log_densities(mode[None])[0]

        def is_flat(scale: Array) -> Array:
            sides = self._log_densities(self._whole(mode + scale * fractions[::8]))
            return (jnp.max(sides) > at_mode - 0.5) & (scale < 1e30)

        least = 1 if self._support.discrete else jnp.finfo(self._dtype).tiny ** 0.5
        return mode, lax.while_loop(
            is_flat, lambda s: 2 * s, jnp.maximum((right - left) / 2, least)
        )

    def _values(self, start: Array, spacing: Array) -> tuple[Array, Array]:
        """The density of `u` at each panel's points, and y there."""
        u = start[:, None] + spacing[:, None] * jnp.arange(_POINTS, dtype=self._dtype)[None]
        return jnp.exp(self._log_densities(u)), self._support.to_y(u)[0]

    def _by_spacing(self, terms: np.ndarray, spacing: Array) -> Array:
        """Σ terms[k] spacing ** (1 - k) for each panel. A density needs only the term k = 0."""
        spacing = spacing.reshape(-1, *(1,) * (terms.ndim - 1))
        orders = jnp.asarray(
            terms[:, None] if self._support.discrete else terms[:1, None], self._dtype
        )
        return spacing * functools.reduce(lambda total, term: total / spacing + term, orders[::-1])

    def _weigh(self, start: Array, spacing: Array) -> _Panels:
        """Each panel's mass and first moment, and an error estimate from its eighth difference."""
        values, y = self._values(start, spacing)
        shares = self._by_spacing(_running_sums().sum(axis=1), spacing) * values
        roughness = jnp.abs(la.matvec(values, jnp.asarray(_EIGHTH_DIFFERENCE, self._dtype)))
        error = jnp.where(self._support.discrete & (spacing == 1), 0, roughness * spacing / 100)
        moment = jnp.sum(jnp.where(values > 0, shares * y, 0), axis=1)
        return _Panels(start, spacing, jnp.maximum(jnp.sum(shares, axis=1), 0), moment, error)

    def _cover(self, scale: Array) -> _Panels:
        """The first panels, doubling in width from the mode, and empty slots for `_refine`."""
        spacing = scale / 8
        if self._support.discrete:
            spacing = jnp.round(jnp.exp2(jnp.round(jnp.log2(jnp.maximum(spacing, 1)))))
        outward = 2.0 ** np.arange(_DOUBLINGS)
        edges = np.r_[-outward[::-1], 0, outward]
        starts, widths = (jnp.asarray(x, self._dtype) for x in (edges[:-1], np.diff(edges)))
        panels = self._weigh(self._mode + 8 * spacing * starts, spacing * widths)
        return jax.tree.map(lambda column: jnp.pad(column, (0, _SPLITS)), panels)

    def _refine(self, panels: _Panels) -> _Panels:
        tol, rows = la.epsilon(panels.mass) ** 0.5, jnp.arange(2 * _DOUBLINGS + _SPLITS)

        def split(state: tuple[_Panels, Array]) -> tuple[_Panels, Array]:
            panels, free = state
            worst = jnp.argmax(panels.error)
            start, spacing = panels.start[worst], panels.spacing[worst] / 2
            halves = self._weigh(jnp.stack([start, start + 8 * spacing]), jnp.stack([spacing] * 2))

            def put(column: Array, new: Array) -> Array:
                return jnp.where(rows == worst, new[0], jnp.where(rows == free, new[1], column))

            return jax.tree.map(put, panels, halves), free + 1

        def is_rough(state: tuple[_Panels, Array]) -> Array:
            return (jnp.max(state[0].error) > tol) & (state[1] < len(rows))

        return lax.while_loop(is_rough, split, (panels, jnp.asarray(2 * _DOUBLINGS)))[0]

    def _mass_before(self, index: Array) -> Callable[[Array], Array]:
        """A function that gives one panel's mass below an offset from its start."""
        start, spacing = self._panels.start[index][None], self._panels.spacing[index][None]
        values = self._values(start, spacing)[0][0]
        coefficients = la.matvec(self._by_spacing(_running_sums(), spacing)[0], values)
        return lambda offset: jnp.polyval(coefficients[::-1], offset / spacing[0] / 4 - 1)

    def mean(self) -> Float[Array, ""]:
        """The mean, or NaN if the tails are too heavy for there to be one."""
        start, spacing, mass, moment, _ = self._panels
        outermost = (
            jnp.abs(start + 4 * spacing - self._mode) > jnp.max(jnp.abs(start - self._mode)) / 2
        )
        away = jnp.abs(moment - self._mode * mass)
        exists = jnp.sum(jnp.where(outermost, away, 0)) <= 1e-3 * jnp.sum(away)
        mean = (self._atom * self._lowest + jnp.sum(moment)) / self.total
        return jnp.where(exists & self.is_proper, mean, jnp.nan)

    def cdf(self, y: Float[Array, ""]) -> Float[Array, ""]:
        """P(Y ≤ y). A law too sharp or too far out to tabulate counts as sitting at its mode."""
        start, spacing, mass, _, _ = self._panels
        u = jnp.floor(y) + 1 if self._support.discrete else self._support.to_u(y)
        passed = start + 8 * spacing <= u
        inside = (start <= u) & ~passed
        index = jnp.argmax(inside)
        part = jnp.where(jnp.any(inside), self._mass_before(index)(u - start[index]), 0)
        below = jnp.where(y >= self._lowest, self._atom, 0) + jnp.sum(jnp.where(passed, mass, 0))
        chance = jnp.clip((below + jnp.clip(part, 0, mass[index])) / self.total, 0, 1)
        return jnp.where(self.is_proper, chance, (u > self._mode).astype(chance.dtype))

    def draw(self, key: PRNGKeyArray) -> Float[Array, ""]:
        start, spacing, mass, _, _ = self._panels
        ends = jnp.cumsum(mass)
        level = self.total * jax.random.uniform(key, dtype=self._dtype) - self._atom
        index = jnp.argmax(ends >= jnp.minimum(level, ends[-1]))
        rest, mass_before = level - (ends[index] - mass[index]), self._mass_before(index)

        def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            offset, width = state[0], state[1] / 2
            fits = (mass_before(offset + width) <= rest) & (width >= self._support.discrete)
            return jnp.where(fits, offset + width, offset), width

        offset, _ = lax.fori_loop(0, 48, halve, (0 * rest, 8 * spacing[index]))
        y = jnp.where(level < 0, self._lowest, self._support.to_y(start[index] + offset)[0])
        return jnp.where(self.is_proper, y, jnp.nan)


def integrates_to_one(total: Array) -> Array:
    return abs(total - 1) <= 1e-3
