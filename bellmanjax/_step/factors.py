"""Expectation propagation within one step, for a likelihood with factors of one dimension.

Each factor f_j(x_j) is replaced by a Gaussian site. The cavity is the law of x_j without its own
site, and the tilted law is cavity times factor. The site is chosen so that cavity times site has
the tilted mass, mean and variance. If x = row'a has the variance v, its mean moves by `score` · v
and the share `kept` of v remains, then the state's mean a and covariance P change by rank one:

    a ← a + score · P row,    P ← P - (1 - kept) P row row' P / v

The first sweep fits each site against the earlier ones alone. For correlated factors that is worse
than the paper's update, so the sweeps go on until the sites settle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bellmanjax._backend.rules import with_value
from bellmanjax._model.signal import Signal
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Moments, from_root
from bellmanjax._numerics.quadrature import gaussian_rule, log_densities_at, normalised
from bellmanjax._step.objective import MaskedDensity, MaskedObservation, Objective
from bellmanjax._step.reduction import Reduction
from bellmanjax._step.tilting import Line, Tilted
from bellmanjax._tracing.staging import stage_density

# The sites have settled once a sweep moves no standardised mean or variance by more than this.
_SETTLED = 0.01
# A cavity with less than this share of the information is lost in rounding, so its site is kept.
_LEAST_SHARE = 1e-4
_SKEWNESS_NODES = 16


class Factorised(NamedTuple):
    """A log likelihood: `constant` plus each `factor(j)` of `rows[j] @ a + offsets[j]`."""

    rows: Float[Array, "p m"]
    offsets: Float[Array, " p"]
    factor: Callable[[Any], MaskedDensity]
    constant: Float[Array, ""] | float
    is_concave: bool

    def tilt(self, line: Line, j: Any, mean: Array, variance: Array) -> Tilted:
        return line(self.factor(j), mean, variance, self.is_concave)


def factorise(
    obs: Signal,
    reduction: Reduction,
    objective: Objective,
    observation: MaskedObservation,
    near: Array,
) -> Factorised | None:
    """The likelihood in factors of one dimension, if it has them. `near` is a plausible state."""
    if not (objective.separable or (obs.obs._is_elementwise and reduction.is_signal)):
        return None
    zero = jnp.zeros_like(near)
    rows, offsets = reduction.rows, reduction.coordinates(zero)
    if reduction.size == 1:
        return Factorised(rows, offsets, lambda _: objective.obs, 0.0, obs.obs._is_concave)
    (y, observed), others = observation, lax.stop_gradient(reduction.coordinates(near))
    has_terms = y.shape == others.shape
    has_terms = has_terms and obs.obs._is_aligned(y, reduction.to_signal(others))
    # Without known terms, factor j is the change in the log likelihood when x_j alone moves.
    constant = 0.0 if has_terms else objective.obs(others)

    def factor(j: Array) -> MaskedDensity:
        own = jnp.arange(len(others)) == j
        counted = observed & own if has_terms else observed

        def log_obs(x: Array) -> Array:
            signal = reduction.to_signal(jnp.where(own, x, others))
            return obs.obs._log_likelihood(y, counted, signal).astype(x.dtype) - constant

        return MaskedDensity(
            stage_density(log_obs, others[:1]).gated(jnp.any(counted)), jnp.any(counted)
        )

    return Factorised(rows, offsets, factor, constant, obs.obs._is_concave)


class Matched(NamedTuple):
    """A posterior and its log mass, of which `extra` is the correction by `_skewed_pairs`."""

    posterior: Moments
    log_mass: Float[Array, ""]
    error: Float[Array, ""]
    iterations: Array
    extra: Any = 0.0


class Cavity(NamedTuple):
    """The law of x without its site.

    Attributes:
        mean: Its mean.
        variance: Its variance.
        share: Its share of the information, which is not positive if there is no such law.
        score: The slope of the log site at the mean of x under cavity times site.
        log_mass: The log of the site's average over the cavity.
    """

    mean: Float[Array, ""]
    variance: Float[Array, ""]
    share: Float[Array, ""]
    score: Float[Array, ""]
    log_mass: Float[Array, ""]


class Sites(NamedTuple):
    """The log of each site is `score * (x - point) - curvature * (x - point)² / 2`."""

    point: Float[Array, "*n p"]
    score: Float[Array, "*n p"]
    curvature: Float[Array, "*n p"]

    def cavity(self, mean: Array, variance: Array) -> Cavity:
        """Divide the site out of a law of x with this mean and variance."""
        share, gap = 1 - self.curvature * variance, mean - self.point
        safe_share, score = jnp.where(share > 0, share, 1), self.score - self.curvature * gap
        v_cavity = variance / safe_share
        log_mass = (gap * (self.score + score) - v_cavity * score**2 + jnp.log(safe_share)) / 2
        return Cavity(mean - v_cavity * score, v_cavity, share, score, log_mass)

    @staticmethod
    def matching(cavity: Cavity, found: Tilted) -> "Sites":
        """The site that gives the cavity the tilted moments. Its point is the tilted mean."""
        curvature = (1 / found.kept - 1) / jnp.where(cavity.variance > 0, cavity.variance, 1)
        return Sites(cavity.mean + found.score * cavity.variance, found.score, curvature)


def _marginal(state: Moments, row: Float[Array, " m"]) -> tuple[Array, Array, Array]:
    """The root of `row @ a`, its covariance with the state, and its variance."""
    # With P = R R', the covariance is R (R' row) = P row and the variance |R' row|² = row' P row.
    # Values come from R, which keeps its digits, and derivatives from P, since R carries none.
    row_root = la.matvec(state.root.T, lax.stop_gradient(row))
    cross = with_value(la.matvec(state.root, row_root), la.matvec(state.cov, row))
    return row_root, cross, with_value(la.dot(row_root, row_root), la.dot(row, cross))


def _rank_one_update(
    state: Moments, marginal: tuple[Array, ...], score: Array, kept: Array
) -> Moments:
    """The update in the module's docstring. The root takes it in Potter's form."""
    row_root, cross, variance = marginal
    gain = cross / jnp.where(variance > 0, variance, 1)
    shrink = lax.stop_gradient((1 - jnp.sqrt(lax.stop_gradient(kept))) * gain)
    cov = state.cov - (1 - kept) * la.outer(gain, cross)
    root = state.root - la.outer(shrink, row_root)
    return Moments(state.mean + score * cross, cov, root)


class _Fitted(NamedTuple):
    """A site, its log value at its point, and its integral's error estimate and iterations."""

    site: Sites
    log_scale: Array
    error: Array
    iterations: Array


def _sweep(
    line: Line, factors: Factorised, state: Moments, fitted: _Fitted
) -> tuple[Moments, _Fitted, Array, Array]:
    """Refit each site. Gives the state, the sites, the change in log mass and the largest move."""

    def refit(state: Moments, item: tuple[Any, ...]) -> tuple[Moments, Any]:
        j, row, offset, old = item
        marginal, mean = _marginal(state, row), la.dot(row, state.mean) + offset
        has_cavity = 1 - old.site.curvature * marginal[2] > _LEAST_SHARE
        site = la.select(has_cavity, old.site, jax.tree.map(jnp.zeros_like, old.site))
        cavity = site.cavity(mean, marginal[2])
        found = factors.tilt(line, j, cavity.mean, cavity.variance)
        log_scale = found.log_mass + (cavity.variance * found.score**2 - jnp.log(found.kept)) / 2
        new = _Fitted(Sites.matching(cavity, found), log_scale, found.error, found.iterations)
        change = (found.score - cavity.score) / cavity.share, found.kept / cavity.share
        gain = found.log_mass - cavity.log_mass - old.log_scale
        same: Any = old, (0, 1), 0
        new, (score, kept), gain = la.select(has_cavity, (new, change, gain), same)
        move = lax.stop_gradient(jnp.abs(score) * jnp.sqrt(marginal[2]) + jnp.abs(kept - 1))
        return _rank_one_update(state, marginal, score, kept), (new, gain, move)

    items = jnp.arange(len(factors.rows)), factors.rows, factors.offsets, fitted
    state, (fitted, gains, moves) = lax.scan(refit, state, items)
    return state, fitted, jnp.sum(gains), jnp.max(moves)


def _skewed_pairs(factors: Factorised, state: Moments, sites: Sites) -> Float[Array, ""]:
    """A correction to the log mass for correlated, skewed factors, such as counts of zero.

    The true mass is the sites' times the average of the product of the ratios r_j = f_j / site_j.
    Once they have settled, each ratio has the mean 1 and no Hermite terms of degree 1 and 2. That
    of degree 3 is γ_j / √6, for the skewness γ_j. By Mehler's formula a pair with the correlation ρ
    then adds γ_i γ_j ρ³ / 6.
    """
    rule = gaussian_rule(1, _SKEWNESS_NODES)
    z, log_chances = (
        jnp.asarray(x, state.mean.dtype) for x in (rule.points, np.log(rule.probabilities))
    )
    cov = la.sandwich(factors.rows, state.cov)
    varies = la.diagonal(cov) > 0
    stds = jnp.sqrt(jnp.where(varies, la.diagonal(cov), 1))

    def skewness(item: tuple[Any, ...]) -> Array:
        j, mean, std, (point, score, curvature) = item
        log_densities, x = log_densities_at(factors.factor(j), mean + std * z)
        gaps = x[:, 0] - point
        shares = normalised(log_chances + log_densities - gaps * (score - curvature * gaps / 2))[0]
        return la.dot(shares, (z[:, 0] - la.dot(shares, z[:, 0])) ** 3)

    means = la.matvec(factors.rows, state.mean) + factors.offsets
    skews = lax.map(jax.checkpoint(skewness), (jnp.arange(len(means)), means, stds, sites))
    # For a skewness beyond ±1, the first term of the series is a poor guide to its sum.
    skews = jnp.where(varies, jnp.clip(skews, -1, 1), 0)
    rho = jnp.where(jnp.eye(len(means), dtype=bool), 0, cov / la.outer(stds, stds))
    return la.dot(skews, la.matvec(rho**3, skews)) / 12


def absorb(line: Line, factors: Factorised, state: Moments, sweeps: int) -> Matched:
    """The update by all factors, each of which costs O(m²) a sweep."""
    if len(state.mean) == 1:
        (mean,), ((variance,),), root = state
        found = factors.tilt(line, 0, mean + factors.offsets[0], variance)
        root = root * jnp.sqrt(lax.stop_gradient(found.kept))
        filtered = Moments(state.mean + found.score * variance, found.kept * state.cov, root)
        return Matched(filtered, found.log_mass, found.error, found.iterations)
    if len(factors.rows) == 1:
        (row,), marginal = factors.rows, _marginal(state, factors.rows[0])
        found = factors.tilt(line, 0, la.dot(row, state.mean) + factors.offsets[0], marginal[2])
        mean, cov, root = _rank_one_update(state, marginal, found.score, found.kept)
        return Matched(from_root(mean, root, cov), found.log_mass, found.error, found.iterations)

    # Without the checkpoint, a gradient would store a covariance for every factor of every sweep.
    @jax.checkpoint
    def advance(before: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
        def again() -> tuple[Any, ...]:
            state, fitted, gain, move = _sweep(line, factors, *before[:2])
            return state, fitted, before[2] + gain, move

        return la.rarely(before[3] > _SETTLED, again, before, is_cheap=True), None

    zeros, count = jnp.zeros_like(factors.offsets), jnp.zeros(len(factors.rows), jnp.int32)
    blank = _Fitted(Sites(zeros, zeros, zeros), zeros, zeros, count)
    start = state, blank, zeros[0], zeros[0] + jnp.inf
    state, fitted, log_mass, _ = lax.scan(advance, start, length=sweeps)[0]
    filtered, error = from_root(state.mean, state.root, state.cov), jnp.max(fitted.error)
    extra = _skewed_pairs(factors, filtered, fitted.site) if sweeps > 1 else zeros[0]
    term = factors.constant + log_mass + extra
    return Matched(filtered, term, error, jnp.max(fitted.iterations), extra)
