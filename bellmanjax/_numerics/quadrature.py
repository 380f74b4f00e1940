"""Quadrature rules that estimate their own error, their placement, and functions at their nodes.

A `Rule` gives ∫ f ≈ Σ exp(log_weights) f(points), for an f near the standard normal density. There
are Gauss-Hermite products, trapezoid rules stretched by sinh for heavy tails, and quasi-random
points for many dimensions. `place` moves a rule onto a posterior, and `log_densities_at` evaluates
a function at the nodes. Where no fixed rule will do on a line, `adaptive_nodes` searches for nodes.

Nodes on a line stand still under differentiation, since moving ones would miss the curvature at a
kink. Value and gradient then agree only to the rule's error, which the outer search allows for.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.cpu import computed_once, folded
from bellmanjax._backend.elementary import log
from bellmanjax._backend.rules import gate, with_value
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import Expansion
from bellmanjax._numerics.moments import LOG_TWO_PI, Moments, condition, sampling_root

# An error estimate is roughly the error, in standard deviations, of a rule half as fine. Above
# RETRY the fast pass certifies nothing and the safeguarded one refines. It flags above UNRESOLVED.
RETRY, UNRESOLVED = 0.1, 0.2
_LINE_NODES = 32
# With fewer nodes than this, `line_rule` is a Gauss-Hermite rule.
_LEAST_WIDE = 15
# The Gauss-Hermite nodes on each axis, by the number of dimensions.
_PER_AXIS = {1: 9, 2: 7, 3: 5, 4: 3, 5: 3}
_FINER_PER_AXIS = {2: 21, 3: 11, 4: 6}
_PLANE_NODES = 28
_FINER_LINE_NODES = 80
_LARGEST_PRODUCT = 4096
_FINE_NODES = 128
_FINE_ERROR = 0.03
_ROUNDS = 8
# Nodes whose log weight is this far below the largest do not count.
_NEGLIGIBLE = 40
# Nodes this far below the largest log density pass on no derivative: no weight makes up for it.
_FAR_BELOW = 300


class Integral(NamedTuple):
    """The log of an integral on a line, the integrand's moments, and the error estimate."""

    log_mass: Float[Array, ""]
    mean: Float[Array, ""]
    variance: Float[Array, ""]
    error: Float[Array, ""]


class Rule(NamedTuple):
    """Integrates functions near the standard normal density, exactly for its first two moments.

    Each column of `probes`, such as alternating signs or a high Hermite polynomial, averages to
    about zero under an integrand that the nodes resolve. The averages make the error estimate.
    """

    points: np.ndarray
    log_weights: np.ndarray
    probes: np.ndarray
    kind: Literal["gauss", "line", "plane", "scattered"]
    # Whether to look for hidden peaks by `_sharp_turns`, which is cheaper and flags more.
    is_strict: bool = False

    @property
    def probabilities(self) -> np.ndarray:
        """The weights for an average over the standard normal law."""
        weights = np.exp(self.log_weights - np.sum(self.points**2, axis=1) / 2)
        return weights / weights.sum()

    def error(
        self, shares: Float[Array, " n"], log_densities: Float[Array, " n"]
    ) -> Float[Array, ""]:
        """The error estimate, from each node's share of the integral and its log density."""
        shares, log_densities = lax.stop_gradient((shares, log_densities))
        if self.kind == "scattered":
            # Twice the standard error that the spread of the weights implies.
            return 2 * jnp.sqrt(jnp.maximum(la.dot(shares, shares) - 1 / len(shares), 0))
        averages = la.matvec(jnp.asarray(self.probes.T, shares.dtype), shares)
        return self._judge(averages, log_densities, jnp.max(log_densities))

    def _judge(self, averages: Array, log_densities: Array, level: Array) -> Array:
        """The error estimate, from the probes' `averages` and any hidden peak or support's edge."""
        if self.kind == "gauss":
            return 2 * jnp.max(averages**2)
        if self.kind == "plane":
            return jnp.max(jnp.abs(averages))
        if self.is_strict:
            faults = _sharp_turns(log_densities, level).astype(averages.dtype)
            return jnp.sum(jnp.abs(averages)) + jnp.sum(folded(jnp.add, faults))
        # At the edge of a support the error is as large as that of a rule half as fine.
        padded = jnp.pad(log_densities, 1)
        at_edge = (jnp.minimum(padded[:-2], padded[2:]) == -jnp.inf) & (log_densities > level - 4)
        faults = jnp.where(hidden_peaks(log_densities, level)[1], 1, jnp.where(at_edge, RETRY, 0))
        return jnp.maximum(
            jnp.sum(jnp.abs(averages)), jnp.max(folded(jnp.maximum, faults)).astype(averages.dtype)
        )

    def read(self, log_densities: Float[Array, " n"], centre: Array, scale: Array) -> Integral:
        """Integrate on a line, from the `log_densities` at `centre + scale * points`.

        Values are scaled by the middle node's. The error is NaN if that is far below the largest.
        """
        middle = lax.stop_gradient(log_densities[len(log_densities) // 2])
        columns = np.hstack([self.points ** np.arange(3), self.probes])
        rows = jnp.asarray(columns.T * np.exp(self.log_weights), log_densities.dtype)
        ratios = jnp.exp(jnp.minimum(log_densities - jnp.where(middle > -jnp.inf, middle, 0), 50))
        sums = jnp.sum(folded(jnp.add, lax.stop_gradient(ratios)[None] * rows), axis=1)
        # Each sum takes the derivative of its own dot product, which XLA can vectorise.
        mass, first, second = (with_value(sums[k], la.dot(ratios, rows[k])) for k in range(3))
        total = jnp.where(middle > -jnp.inf, mass, 1)
        mean, square, averages = (x * (1 / total) for x in (first, second, sums[3:]))
        error = self._judge(*lax.stop_gradient((averages, log_densities)), middle)
        error = jnp.where((middle > -jnp.inf) & (total < 1e18), error, jnp.nan)
        moments = centre + scale * mean, scale**2 * (square - mean**2)
        return Integral(middle + log(total * scale), *moments, error)


def _against_length(points: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Log weights for ∫ f(u) du, from the `chances` that average over the standard normal law."""
    return np.log(chances) + np.sum(points**2 + LOG_TWO_PI, axis=1) / 2


@functools.cache
def scattered_points(size: int, least_pairs: int) -> np.ndarray:
    """Quasi-random points in opposite pairs, with exactly the standard normal covariance."""
    pairs = 2 ** math.ceil(math.log2(least_pairs))
    half = scipy.special.ndtri((np.arange(pairs)[:, None] + 0.5) / (2 * pairs))
    if size > 1:
        from scipy.stats import qmc  # Slow to import, and rarely needed.

        half = qmc.MultivariateNormalQMC(np.zeros(size), seed=0).random(pairs)
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / pairs)).T
    return np.concatenate([half, -half])


@functools.cache
def gaussian_rule(size: int, nodes: int | None = None) -> Rule:
    """A product of Gauss-Hermite rules while that is small, and else fixed quasi-random points."""
    count = _PER_AXIS.get(size) if nodes is None else min(nodes, 99)
    if count is None or count**size > _LARGEST_PRODUCT:
        points = scattered_points(size, max(256, 8 * size, 0 if count is None else 32 * count))
        return Rule(
            points,
            _against_length(points, np.full(len(points), 1 / len(points))),
            points[:, :0],
            "scattered",
        )
    axis, weights = np.polynomial.hermite_e.hermegauss(count)
    index = np.array(list(itertools.product(range(count), repeat=size)))
    probes = [
        np.polynomial.HermiteE.basis(degree)(axis[index]) / math.sqrt(math.factorial(degree))
        for degree in (count - 1, count - 2)
    ]
    chances = np.prod((weights / weights.sum())[index], axis=1)
    return Rule(axis[index], _against_length(axis[index], chances), np.hstack(probes), "gauss")


def finer_rule(size: int, nodes: int | None) -> Rule | None:
    """The rule to try where `gaussian_rule` is too coarse, or None if that would cost too much."""
    if size == 1:
        return line_rule(max(_FINER_LINE_NODES, 2 * (nodes or 0)))
    count = _FINER_PER_AXIS.get(size, 0)
    return gaussian_rule(size, count) if count > (nodes or 0) else None


@functools.cache
def line_rule(nodes: int | None = None) -> Rule:
    """A trapezoid rule, evenly spaced near zero, that reaches past ±300 for heavy tails."""
    count = _LINE_NODES if nodes is None else nodes
    if count < _LEAST_WIDE:
        return gaussian_rule(1, count)
    t = np.linspace(-9, 9, count)
    angle, pace = t / 2.5 + 2 * (t / 9) ** 5, 1 / 2.5 + 10 / 9 * (t / 9) ** 4
    u, weights = 2.5 * np.sinh(angle), 2.5 * np.cosh(angle) * pace * (t[1] - t[0])
    # A slight change to the central weights makes Gaussian moments exact up to the sixth.
    powers, bell = u[None] ** np.arange(0, 8, 2)[:, None], np.exp(-(u**2) / 2)
    moments, shapes = powers * weights * bell / math.sqrt(2 * math.pi), powers * bell**0.5
    change = np.linalg.solve(moments @ shapes.T, np.array([1, 1, 3, 15]) - moments.sum(axis=1))
    probes = _line_probes(u / (np.abs(u) + 0.8), np)
    return Rule(u[:, None], np.log(weights * (1 + change @ shapes)), probes, "line")


@functools.cache
def plane_rule() -> Rule:
    """The product of two `line_rule`s, for heavy tails in two dimensions."""
    line = line_rule(_PLANE_NODES)
    index = np.array(list(itertools.product(range(_PLANE_NODES), repeat=2)))
    probes = line.probes[index].reshape(len(index), -1)
    return Rule(line.points[index, 0], line.log_weights[index].sum(axis=1), probes, "plane")


@functools.cache
def even_rule(nodes: int) -> Rule:
    """A trapezoid rule for a function with a Gaussian's tails, and perhaps several peaks."""
    u = np.linspace(-6, 6, nodes)
    probes = _line_probes(u / (np.abs(u) + 0.8), np)
    return Rule(u[:, None], np.full(nodes, np.log(u[1] - u[0])), probes, "line")


def _line_probes(sides: Any, arrays: Any) -> Any:
    """Probes for a trapezoid rule: alternating signs, those times `sides`, and the two ends."""
    rows = np.arange(len(sides))
    signs, ends = (arrays.asarray(x, sides.dtype) for x in ((-1.0) ** rows, rows % rows[-1] == 0))
    return arrays.stack([signs, 2 * signs * sides, ends], axis=1)


def hidden_peaks(
    log_densities: Float[Array, " n"], top: Array
) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    """A bound on the log density near each node, and the nodes beside which a peak may be hidden.

    A peak counts only if its bound comes within 6 of `top`, the log density near the mode.
    """
    padded = jnp.pad(log_densities, 2, constant_values=-jnp.inf)
    changes = padded[1:] - padded[:-1]
    is_peak = (changes[1:-2] >= 0) & (changes[2:-1] <= 0)
    changes = jnp.where(jnp.isfinite(changes), changes, 0)
    before, left, right, after = changes[:-3], changes[1:-2], -changes[2:-1], -changes[3:]
    # A concave function stays below its secants from both sides. A heavy-tailed spike does not,
    # but it shows as a moderate drop.
    concave = jnp.maximum(jnp.minimum(right, before - left), jnp.minimum(left, after - right))
    # Between steep slopes on both sides, the nodes are too far apart for secants to bound it.
    flanks = log_densities - jnp.maximum(padded[:-4], padded[4:])
    concave = jnp.where((flanks > 50) & (flanks < jnp.inf), jnp.maximum(concave, flanks), concave)
    drop = jnp.maximum(left, right)
    excess = jnp.where(is_peak, jnp.where(drop < 12, drop, jnp.maximum(concave, 0)) / 2, 0)
    return log_densities + excess, (excess > 2) & (log_densities + excess > top - 6)


def _sharp_turns(log_densities: Float[Array, " n"], level: Array) -> Bool[Array, " n"]:
    """Flag all that `hidden_peaks` or a support's edge would, and more, for a third of the work."""
    padded = jnp.pad(log_densities, 2, constant_values=-jnp.inf)
    far_left, left, right, far_right = (
        log_densities - padded[k : k + len(log_densities)] for k in (0, 1, 3, 4)
    )
    drops, needed = left + right, 2 * (level - 6 - log_densities)
    may_matter = (drops > needed) | ((far_left > needed) & (far_right > needed))
    at_edge = (drops == jnp.inf) & (log_densities > level - 4)
    return ((left >= 0) & (right >= 0) & (drops > 4) & may_matter) | at_edge


def line_error(points: Array, shares: Array, log_densities: Array) -> Float[Array, ""]:
    """The error estimate of a trapezoid rule on these points."""
    points, shares, log_densities = lax.stop_gradient((points, shares, log_densities))
    gaps = points - la.dot(shares, points)
    # Bounded, so that tails without a variance do not inflate the estimate.
    sides = gaps / (jnp.abs(gaps) + la.dot(shares, jnp.abs(gaps)) + jnp.finfo(gaps.dtype).tiny)
    averages = la.matvec(_line_probes(sides, jnp).T, shares)
    hides = jnp.any(hidden_peaks(log_densities, jnp.max(log_densities))[1])
    return jnp.sum(jnp.abs(averages)) + hides.astype(averages.dtype)


def normalised(log_weights: Float[Array, "*rows n"]) -> tuple[Array, Array]:
    """The shares along the last axis, and the log of their total, which may be minus infinity."""
    largest = lax.stop_gradient(jnp.max(log_weights, axis=-1, keepdims=True))
    found = largest > -jnp.inf
    weights = jnp.exp(log_weights - jnp.where(found, largest, 0))
    total = jnp.where(found, jnp.sum(weights, axis=-1, keepdims=True), 1)
    return weights * (1 / total), (largest + jnp.log(total))[..., 0]


def share_of_finer(doubt: Float[Array, ""]) -> Float[Array, ""]:
    """The finer rule's weight in a `blend`: 0 up to a `doubt` of 1, and 1 from 2 on.

    To switch at once would put a jump in the likelihood.
    """
    doubt = lax.stop_gradient(doubt)
    return jnp.where(doubt < 2, jnp.maximum(doubt - 1, 0), 1)


def blend(share: Float[Array, ""], coarse: la.Tree, fine: la.Tree) -> la.Tree:
    """Interpolate from `coarse` to `fine`. At a `share` of 1, `coarse` may even be NaN."""
    return jax.tree.map(lambda a, b: jnp.where(share < 1, a + share * (b - a), b), coarse, fine)


def tempered(expansion: Expansion) -> Expansion:
    """A quarter of `expansion` in up to 3 dimensions, so that a finer rule reaches other peaks."""
    return (
        jax.tree.map(lambda part: part / 4, expansion) if len(expansion.gradient) < 4 else expansion
    )


def place(
    rule: Rule, prior: Moments, point: Array, expansion: Expansion, trusted: Bool[Array, ""]
) -> tuple[Float[Array, "n m"], Float[Array, " n"]]:
    """Nodes and log weights for averaging over `prior`, fitted to `prior` times exp(`expansion`).

    They are fitted to `prior` alone unless the expansion at `point` is `trusted`. Unlike the other
    nodes on a line, these move under differentiation, in any number of dimensions.
    """
    root, eye = sampling_root(prior), la.identity(point)
    gradient, curvature = (jnp.where(trusted, part, 0) for part in expansion[1:])
    whitened_curvature = la.matmul(root.T, la.multiply(curvature, root))
    # A curvature that would more than double the prior's variance would waste nodes, so drop it.
    is_firm = la.whiten(lax.stop_gradient(whitened_curvature + eye / 2), eye[:, :1]).definite
    curvature = jnp.where(is_firm, curvature, 0)
    whitened_curvature = jnp.where(is_firm, whitened_curvature, 0)
    score = gradient + la.multiply(curvature, jnp.where(trusted, point - prior.mean, 0))
    spread = condition(Moments(0 * score, eye, eye), whitened_curvature)
    centre = la.matvec(spread.cov, la.matvec(root.T, score))
    shape = sampling_root(Moments(centre, spread.cov, spread.root))
    whitened = centre[None] + la.matmul(jnp.asarray(rule.points, eye.dtype), shape.T)
    log_densities = -(jnp.sum(whitened**2, axis=1) + len(point) * LOG_TWO_PI + spread.log_det) / 2
    log_weights = jnp.asarray(rule.log_weights, eye.dtype) + log_densities
    return prior.mean[None] + la.matmul(whitened, root.T), log_weights


def weighted(points: Float[Array, "n k"], shares: Float[Array, " n"]) -> tuple[Array, Array]:
    """The mean and covariance. An element that never varies gets a variance of exactly zero."""
    used = shares[:, None] > 0
    anchor = lax.stop_gradient(jnp.where(used, points, -jnp.inf).max(axis=0))
    gaps = jnp.where(used, points - anchor[None], 0)
    shift = la.matvec(gaps.T, shares)
    gaps = gaps - shift[None]
    return anchor + shift, la.matmul(gaps.T, shares[:, None] * gaps)


def mixture_moments(means: Array, covs: Array, shares: Array) -> tuple[Array, Array]:
    """The mean and covariance of a mixture. A part with no share may be NaN."""
    mean, between = weighted(means, shares)
    within = jnp.where(shares[:, None, None] > 0, covs, 0)
    return mean, between + jnp.sum(shares[:, None, None] * within, axis=0)


def _defined(log_densities: Array) -> Array:
    return jnp.where(log_densities < jnp.inf, log_densities, -jnp.inf)


def log_densities_at(log_f: Any, points: Float[Array, "n k"], *given: Array) -> tuple[Array, Array]:
    """`log_f(point, *given)` at each point, and the points at which it is safe to differentiate.

    Where the pytree `log_f` is NaN or infinite it counts as minus infinity. Such points, and any of
    negligible density, are replaced by a harmless one, so that no derivative becomes NaN.
    """

    def over(function: Any, points: Array, given: tuple[Array, ...]) -> Array:
        return jax.vmap(lambda point: function(point, *given))(points)

    log_densities = computed_once(_defined(over(*lax.stop_gradient((log_f, points, given)))))
    largest, fixed = jnp.max(folded(jnp.maximum, log_densities)), lax.stop_gradient(points)
    counts = log_densities > largest - _FAR_BELOW
    if points.shape[1] == 1:
        # Any point that counts will do, and an argmax is slow.
        harmless = jnp.max(folded(jnp.maximum, jnp.where(counts, fixed[:, 0], -jnp.inf)))
        harmless = jnp.where(largest > -jnp.inf, harmless, fixed[0, 0])
    else:
        harmless = fixed[jnp.argmax(log_densities)]
    safe = jnp.where(counts[:, None], points, harmless)
    # With no usable point at all, even the best one must pass on no derivative.
    live = jax.tree.map(functools.partial(gate, largest > -jnp.inf), (log_f, safe, given))
    # The value is the first evaluation's. The second gives the derivatives, or is compiled away.
    return with_value(log_densities, jnp.where(counts, over(*live), 0)), safe


def read_nodes(
    points: Float[Array, " n"], log_weights: Array, log_densities: Array, error: Any = None
) -> Integral:
    """`Rule.read` for nodes that were searched for. `error` may stand in for `line_error`."""
    error = error or functools.partial(line_error, points)
    shares, log_mass = normalised(log_densities + log_weights)
    mean = la.dot(shares, points)
    variance = la.dot(shares, (points - mean) ** 2)
    return Integral(log_mass, mean, variance, error(shares, log_densities))


class Span(NamedTuple):
    """Nodes from `low` to `high`, evenly spaced within `scale` of `centre` and geometric beyond."""

    centre: Array
    scale: Array
    low: Array
    high: Array

    def nodes(self, count: int = _FINE_NODES) -> tuple[Array, Array]:
        first, last = jnp.arcsinh((jnp.stack([self.low, self.high]) - self.centre) / self.scale)
        pace = (last - first) / (count - 1)
        growth = jnp.exp(first + pace * jnp.asarray(np.arange(count), pace.dtype))
        points = self.centre + self.scale * (growth - 1 / growth) / 2
        return points, jnp.log(self.scale * pace * (growth + 1 / growth) / 2)


def adaptive_nodes(
    log_f: Callable[[Array], Array], centre: Array, scale: Array, low: Array, high: Array
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Nodes and log weights for a function of one number, found from its values alone.

    Each round keeps the range that holds weight, and crowds the nodes at the sharpest peak.
    """
    rows = jnp.arange(_FINE_NODES)

    def turn(state: tuple[Span, Span, Array, Array]) -> tuple[Span, Span, Array, Array]:
        _, span, count, _ = state
        points, log_weights = span.nodes()
        log_densities = _defined(jax.vmap(log_f)(points))
        shares, log_total = normalised(log_densities + log_weights)
        bounds, hides = hidden_peaks(log_densities, jnp.max(log_densities))
        matters = bounds + log_weights > log_total - _NEGLIGIBLE
        first, last = jnp.argmax(matters), _FINE_NODES - 1 - jnp.argmax(matters[::-1])
        peak = jnp.argmax(jnp.where(jnp.any(hides) & ~hides, -jnp.inf, bounds))

        def at(values: Array, index: Array) -> Array:
            return jnp.sum(jnp.where(rows == index, values, 0))

        log_width = jnp.where(
            jnp.any(hides), at(log_weights, peak), log_total - at(log_densities, peak)
        )
        reach = span.high - span.low
        closer = Span(
            at(points, peak),
            jnp.exp(log_width) / (2.5 + count.astype(reach.dtype)),
            jnp.where(first > 0, at(points, first - 1), span.low - 100 * reach),
            jnp.where(last < _FINE_NODES - 1, at(points, last + 1), span.high + 100 * reach),
        )
        # If no node has any weight, widen the range unevenly, so that new nodes fall between.
        wider = span._replace(low=span.low - reach / 5, high=span.high + reach / 3)
        done = (
            (count > 0)
            & (line_error(points, shares, log_densities) < _FINE_ERROR)
            & (log_total > -jnp.inf)
        )
        return span, la.select(log_total > -jnp.inf, closer, wider), count + 1, done

    span = Span(centre, scale, low, high)
    start = (span, span, jnp.int32(0), jnp.array(False))
    return lax.while_loop(lambda s: ~s[3] & (s[2] < _ROUNDS), turn, start)[0].nodes()
