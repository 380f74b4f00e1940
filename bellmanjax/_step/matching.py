"""The update of a Gaussian prediction that keeps the true posterior's moments and integral."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from bellmanjax._model.callback import all_hold
from bellmanjax._model.density import Density
from bellmanjax._model.signal import Signal
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.cubature import (
    RETRY,
    UNRESOLVED,
    Rule,
    finer_rule,
    gaussian_rule,
    normalised,
    place,
    softened,
    weighted,
)
from bellmanjax._numerics.derivatives import Expansion
from bellmanjax._numerics.mode import find_mode
from bellmanjax._numerics.moments import Moments, from_cov, from_root, with_value
from bellmanjax._numerics.nodes import log_densities_at
from bellmanjax._numerics.solver import Settings
from bellmanjax._step import funnel
from bellmanjax._step.at_mode import AtMode
from bellmanjax._step.objective import MaskedDensity, MaskedObservation, Objective
from bellmanjax._step.outcome import Updated
from bellmanjax._step.reduction import Reduction
from bellmanjax._step.status import Status, worst
from bellmanjax._step.tilting import Line, Tilted
from bellmanjax._tracing.staging import stage_density
from bellmanjax._tracing.structure import is_quadratic

# Many columns that see at most this many states are integrated over the states.
_FEW_STATES = 3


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


@dataclasses.dataclass(frozen=True)
class Cubature:
    """Integrates in several dimensions, at nodes around the mode.

    Attributes:
        nodes: How many along each axis. By default the number suits the dimension.
        search: How the mode is searched for.
        fallbacks: What is tried in turn where the usual rule is in doubt.
    """

    nodes: int | None
    search: Settings
    fallbacks: tuple[Literal["finer", "funnel"], ...] = ()

    def __call__(self, objective: Objective, prior: Moments) -> tuple[Any, ...]:
        size, solution = len(prior.mean), find_mode(objective, prior, prior.mean, self.search)
        expansion = objective.expand(solution.point)

        def match(rule: Rule, expansion: Expansion) -> tuple[Array, ...]:
            points, log_weights = place(rule, prior, solution.point, expansion, solution.defined)
            log_densities, points = log_densities_at(objective.obs, points)
            shares, log_mass = normalised(log_densities + log_weights)
            return *weighted(points, shares), log_mass, rule.error(shares, log_densities)

        def as_funnel() -> tuple[Array, ...]:
            other = funnel.match(objective.obs, prior, *found[:2])
            return la.select(other[3] < RETRY, other, found)

        found = match(gaussian_rule(size, self.nodes), expansion)
        if "finer" in self.fallbacks and (finer := finer_rule(size, self.nodes)):
            again = jax.checkpoint(lambda: match(finer, softened(expansion)))
            found = la.rarely(~(found[3] < RETRY), again, found)
        if "funnel" in self.fallbacks and size == 2:
            found = la.rarely(found[3] >= UNRESOLVED, jax.checkpoint(as_funnel), found)
        return from_cov(*found[:2])[0], *found[2:], solution.steps


@dataclasses.dataclass(frozen=True)
class Matching:
    """The update by matched moments.

    Attributes:
        line: The rule for a density that has factors of one dimension.
        cubature: The rule for any other.
        gaussian: The update for a quadratic log density, whose mode and curvature are its moments.
    """

    line: Line
    cubature: Cubature
    gaussian: AtMode

    def __call__(
        self, obs: Signal, predicted: Moments, y: MaskedObservation, shape: tuple[int, ...]
    ) -> Updated:
        reduction = Reduction(obs, shape, prefer_signal=len(predicted.mean) > _FEW_STATES)
        objective = reduction.objective(y)
        if is_quadratic(objective.obs.density.program):
            return self.gaussian(obs, predicted, y, shape)
        factors = factorise(obs, reduction, objective, y, predicted.mean)
        if factors is None:
            prior, lift = reduction.project(predicted)
            posterior, term, error, iterations = self.cubature(objective, prior)
            filtered = lift(posterior)
        else:
            filtered, term, error, iterations = _one_by_one(self.line, factors, predicted)
        observed = jnp.any(y.observed)
        return Updated(
            la.select(observed & jnp.isfinite(term), filtered, predicted),
            jnp.where(observed, term, 0),
            status_of(obs.obs, error, self.line.tolerance),
            jnp.where(observed, iterations, 0),
        )


def status_of(density: Density, error: Array, tolerance: float) -> Int[Array, ""]:
    return worst(
        (~(error < tolerance), Status.NOT_CONVERGED),
        (~all_hold(density._density_checks()), Status.INVALID_MODEL),
    )


def _one_by_one(line: Line, factors: Factorised, state: Moments) -> tuple[Any, ...]:
    """Each factor changes the state's law by rank one, at a cost of O(m²)."""

    def absorb(state: Moments, item: tuple[Any, Array, Array]) -> tuple[Moments, tuple[Array, ...]]:
        j, row, offset = item
        reach = la.matvec(state.root.T, lax.stop_gradient(row))
        cross = with_value(la.matvec(state.root, reach), la.matvec(state.cov, row))
        variance = with_value(la.dot(reach, reach), la.dot(row, cross))
        found = factors.tilt(line, j, la.dot(row, state.mean) + offset, variance)
        gain = cross / jnp.where(variance > 0, variance, 1)
        cov = state.cov - (1 - found.kept) * la.outer(gain, cross)
        shrink = lax.stop_gradient((1 - jnp.sqrt(lax.stop_gradient(found.kept))) * gain)
        following = Moments(
            state.mean + found.score * cross, cov, state.root - la.outer(shrink, reach)
        )
        return following, (found.log_mass, found.error, found.iterations)

    if len(state.mean) == 1:
        (mean,), ((variance,),), root = state
        found = factors.tilt(line, 0, mean + factors.offsets[0], variance)
        root = root * jnp.sqrt(lax.stop_gradient(found.kept))
        filtered = Moments(state.mean + found.score * variance, found.kept * state.cov, root)
        return filtered, found.log_mass, found.error, found.iterations
    if len(factors.rows) == 1:
        state, results = absorb(state, (0, factors.rows[0], factors.offsets[0]))
    else:
        items = (jnp.arange(len(factors.rows)), factors.rows, factors.offsets)
        # A gradient would otherwise keep a covariance for every element of every step.
        state, results = jax.checkpoint(lambda start: lax.scan(absorb, start, items))(state)
    log_mass, error, iterations = results
    filtered = from_root(state.mean, state.root, state.cov)
    return filtered, factors.constant + jnp.sum(log_mass), jnp.max(error), jnp.max(iterations)
