"""Matched moments for a likelihood that is a product of factors, each of one dimension.

Each factor f_j(x_j) gets a Gaussian stand-in, its site. Without its own site, the law of x_j is its
cavity. The site is chosen so that cavity times site has the mass, mean and variance of cavity times
factor, which changes the state's law by rank one. A first sweep over the factors fits each against
those before it alone. Where they are correlated that is worse than the paper's step, so the sweeps
go on until the sites settle. This is expectation propagation within one step.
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

# The sites have settled once a sweep moves no mean or variance by more than this, in their units.
_SETTLED = 0.01
# A site that holds all but this share of the information has no cavity left that rounding spares.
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
    """A posterior and the log of its mass, of which `extra` lies beyond what sites can hold."""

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
        score: The slope of the site at the mean that x has with it.
        log_mass: The log of the site's average over the cavity.
    """

    mean: Float[Array, ""]
    variance: Float[Array, ""]
    share: Float[Array, ""]
    score: Float[Array, ""]
    log_mass: Float[Array, ""]


class Sites(NamedTuple):
    """The log of each stand-in is `score * (x - point) - curvature * (x - point)² / 2`."""

    point: Float[Array, "*n p"]
    score: Float[Array, "*n p"]
    curvature: Float[Array, "*n p"]

    def cavity(self, mean: Array, variance: Array) -> Cavity:
        """From the law of x with the site."""
        share, gap = 1 - self.curvature * variance, mean - self.point
        safe_share, score = jnp.where(share > 0, share, 1), self.score - self.curvature * gap
        wide = variance / safe_share
        log_mass = (gap * (self.score + score) - wide * score**2 + jnp.log(safe_share)) / 2
        return Cavity(mean - wide * score, wide, share, score, log_mass)

    @staticmethod
    def matching(cavity: Cavity, found: Tilted) -> "Sites":
        """The site that gives the cavity these moments. Its point is their mean."""
        curvature = (1 / found.kept - 1) / jnp.where(cavity.variance > 0, cavity.variance, 1)
        return Sites(cavity.mean + found.score * cavity.variance, found.score, curvature)


def _marginal(state: Moments, row: Float[Array, " m"]) -> tuple[Array, Array, Array]:
    """The root of `row @ a`, its covariance with the state, and its variance."""
    reach = la.matvec(state.root.T, lax.stop_gradient(row))
    cross = with_value(la.matvec(state.root, reach), la.matvec(state.cov, row))
    return reach, cross, with_value(la.dot(reach, reach), la.dot(row, cross))


def _moved(state: Moments, marginal: tuple[Array, ...], score: Array, kept: Array) -> Moments:
    """After that mean moves by `score` times its variance, of which the share `kept` remains."""
    reach, cross, variance = marginal
    gain = cross / jnp.where(variance > 0, variance, 1)
    shrink = lax.stop_gradient((1 - jnp.sqrt(lax.stop_gradient(kept))) * gain)
    cov, root = state.cov - (1 - kept) * la.outer(gain, cross), state.root - la.outer(shrink, reach)
    return Moments(state.mean + score * cross, cov, root)


class _Fitted(NamedTuple):
    """A site, the log of its height at its point, and how the rule fared there."""

    site: Sites
    height: Array
    error: Array
    iterations: Array


def _sweep(
    line: Line, factors: Factorised, state: Moments, fitted: _Fitted
) -> tuple[Moments, _Fitted, Array, Array]:
    """Refit each site in turn. Also gives the change in the log mass, and the largest move."""

    def refit(state: Moments, item: tuple[Any, ...]) -> tuple[Moments, Any]:
        j, row, offset, old = item
        marginal, mean = _marginal(state, row), la.dot(row, state.mean) + offset
        has_cavity = 1 - old.site.curvature * marginal[2] > _LEAST_SHARE
        site = la.select(has_cavity, old.site, jax.tree.map(jnp.zeros_like, old.site))
        cavity = site.cavity(mean, marginal[2])
        found = factors.tilt(line, j, cavity.mean, cavity.variance)
        height = found.log_mass + (cavity.variance * found.score**2 - jnp.log(found.kept)) / 2
        new = _Fitted(Sites.matching(cavity, found), height, found.error, found.iterations)
        change = (found.score - cavity.score) / cavity.share, found.kept / cavity.share
        gain = found.log_mass - cavity.log_mass - old.height
        same: Any = old, (0, 1), 0
        new, (score, kept), gain = la.select(has_cavity, (new, change, gain), same)
        move = lax.stop_gradient(jnp.abs(score) * jnp.sqrt(marginal[2]) + jnp.abs(kept - 1))
        return _moved(state, marginal, score, kept), (new, gain, move)

    items = jnp.arange(len(factors.rows)), factors.rows, factors.offsets, fitted
    state, (fitted, gains, moves) = lax.scan(refit, state, items)
    return state, fitted, jnp.sum(gains), jnp.max(moves)


def _skewed_pairs(factors: Factorised, state: Moments, sites: Sites) -> Float[Array, ""]:
    """What the sites' log mass lacks where correlated factors are skewed, as for counts of zero.

    The true mass is the sites' times the average of the product of the ratios r_j = f_j / site_j.
    Once they have settled, each ratio has the mean 1 and no Hermite terms of degree 1 and 2. That
    of degree 3 is γ_j / √6, for the skewness γ_j. By Mehler's formula a pair with the correlation ρ
    then adds γ_i γ_j ρ³ / 6.
    """
    rule = gaussian_rule(1, _SKEWNESS_NODES)
    z, log_chances = (jnp.asarray(x, state.mean.dtype) for x in (rule.points, np.log(rule.chances)))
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
    # Beyond this the first term of the series says little.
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
        mean, cov, root = _moved(state, marginal, found.score, found.kept)
        return Matched(from_root(mean, root, cov), found.log_mass, found.error, found.iterations)

    # A gradient would otherwise keep a covariance for every factor of every sweep.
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
