"""The update by matched moments: the Gaussian with the true posterior's mean and covariance.

    L = ∫ p(y | a) N(a; a_{t|t-1}, P_{t|t-1}) da,    a_{t|t} = E[a | y],    P_{t|t} = Var[a | y]

The step adds log L to the log likelihood. A density with factors of one dimension is integrated one
factor at a time (`factors.py`), and any other by `Cubature`.
"""

import dataclasses
import functools
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._model.callback import all_hold, replaced
from bellmanjax._model.density import Density
from bellmanjax._model.signal import Signal
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import Expansion, expand
from bellmanjax._numerics.mode import find_mode, solved
from bellmanjax._numerics.moments import LOG_TWO_PI, Moments, condition, from_cov
from bellmanjax._numerics.peaks import in_one_vector
from bellmanjax._numerics.quadrature import (
    RETRY,
    UNRESOLVED,
    Rule,
    blend,
    even_rule,
    finer_rule,
    gaussian_rule,
    log_densities_at,
    mixture_moments,
    normalised,
    place,
    share_of_finer,
    tempered,
    weighted,
)
from bellmanjax._numerics.solver import Settings
from bellmanjax._step.at_mode import AtMode
from bellmanjax._step.factors import Matched, absorb, factorise
from bellmanjax._step.objective import MaskedDensity, MaskedObservation, Objective
from bellmanjax._step.outcome import Status, Updated, worst
from bellmanjax._step.partly_gaussian import along_row, nonlinear_row
from bellmanjax._step.reduction import Reduction
from bellmanjax._step.tilting import FixedLine, Line, Tilted
from bellmanjax._tracing.staging import Staged, components_of, stage
from bellmanjax._tracing.structure import is_quadratic, size_of

_FUNNEL_NODES = 32
# A component is sharp from this slope and curvature on, in the prior's standard deviations.
_SHARP = 16
# Up to this many states, the integral runs over the state even if y has a factor per column.
_FEW_STATES = 3
# Where no finer product rule exists, this asks `gaussian_rule` for 8,192 quasi-random nodes.
_MANY_NODES = 99


def _funnel_axes(log_obs: Any, point: Array, stds: Array) -> Float[Array, "2 2"]:
    """The two axes as rows. The log density is nearer to a quadratic along the second."""
    eye = la.identity(point)

    def third_difference(way: Array) -> Array:
        values = jax.vmap(lambda k: log_obs(point + k * way))(jnp.arange(4, dtype=way.dtype) - 1.5)
        return jnp.abs(values[3] - values[0] - 3 * (values[2] - values[1]))

    departures = jax.vmap(third_difference)(eye * stds[None])
    return jnp.where(departures[0] < departures[1], eye[::-1], eye)


def _match_funnel(log_obs: Any, prior: Moments, mean: Array, cov: Array) -> tuple[Array, ...]:
    """A funnel's mean, covariance, log mass and error estimate, from a rough `mean` and `cov`.

    In a funnel one coordinate sets the width of the other, as a log variance does. No fixed shape
    of nodes suits that, so each node for the first gets its own rule for the second.
    """
    frozen, mean, stds = lax.stop_gradient((log_obs, mean, jnp.sqrt(la.diagonal(cov))))
    axes, rule = _funnel_axes(frozen, mean, stds), even_rule(_FUNNEL_NODES)
    (first, second), P = la.matvec(axes, prior.mean), la.sandwich(axes, prior.cov)
    scale = 1.3 * la.dot(axes[0], stds)
    outer = la.dot(axes[0], mean) + scale * jnp.asarray(rule.points[:, 0], mean.dtype)
    centres, rest = second + P[0, 1] / P[0, 0] * (outer - first), P[1, 1] - P[0, 1] ** 2 / P[0, 0]

    def given(x: Array, centre: Array) -> Tilted:
        along = stage(lambda z: log_obs(x * axes[0] + z * axes[1]), centre[None])
        return FixedLine()(along, centre, rest, False)

    inner = jax.vmap(given)(outer, centres)
    log_marginal = (
        inner.log_mass - ((outer - first) ** 2 / P[0, 0] + jnp.log(P[0, 0]) + LOG_TWO_PI) / 2
    )
    shares, log_mass = normalised(log_marginal + jnp.log(scale) + float(rule.log_weights[0]))
    points = la.matmul(jnp.stack([outer, centres + rest * inner.score], axis=1), axes)
    mean, between = weighted(points, shares)
    within = rest * la.dot(shares, inner.kept) * la.outer(axes[1], axes[1])
    error = jnp.maximum(
        rule.error(shares, log_marginal), la.dot(shares, jnp.minimum(inner.error, 1))
    )
    return mean, between + within, log_mass, lax.stop_gradient(error)


def _piece(density: Staged, components: Staged, k: Array, x: Array) -> Float[Array, ""]:
    """The log of component k with its weight, and for the last k that of whatever else is added.

    A weight is read off by running the mixture with that component at one, and the others at zero.
    """
    logs, unravel = ravel_pytree(components(x))
    program, nothing = density.program, 0.9 * math.log(jnp.finfo(x.dtype).tiny)
    mix = density.between([program.inputs[-1], *components.program.outputs], program.outputs)
    is_own = jnp.arange(len(logs)) == k
    (rest,), (both,) = (
        mix(x, unravel(jnp.where(own, jnp.zeros_like(logs), nothing))) for own in (False, is_own)
    )
    is_rest, is_weighed = k == len(logs), both > rest
    own = jnp.sum(jnp.where(is_own, logs, 0)) + both
    own += jnp.log(-jnp.expm1(jnp.where(is_weighed, rest - both, -1)))
    # A piece that is not there gets a density that no other can fall below.
    is_there = jnp.where(is_rest, rest > nothing / 2, is_weighed)
    return jnp.where(is_there, jnp.where(is_rest, rest, own), -1 / la.epsilon(x) ** 0.5)


def _are_broad(components: Staged, prior: Moments, x: Array) -> Bool[Array, ""]:
    """Whether no component can hide a sharp peak from nodes around x.

    Seen from afar, such a peak is steep or strongly curved, or under heavy tails convex.
    """

    def is_broad(k: Array) -> Array:
        value, slope, curvature = expand(
            lambda x: la.take(in_one_vector(components(x)), k), x, False
        )
        size = jnp.sum(curvature * prior.cov) + jnp.sqrt(la.dot(slope, la.matvec(prior.cov, slope)))
        return jnp.isfinite(value) & (size < _SHARP) & condition(prior, 100 * curvature).definite

    return jnp.all(jax.vmap(is_broad)(jnp.arange(size_of(components.program.outputs))))


@dataclasses.dataclass(frozen=True)
class Cubature:
    """Integrates in several dimensions, at nodes around the mode.

    Attributes:
        nodes: How many along each axis. By default the number suits the dimension.
        search: How the mode is searched for.
        fallbacks: What is tried in turn where the usual rule's error estimate is too large.
    """

    nodes: int | None
    search: Settings
    fallbacks: tuple[Literal["finer", "funnel"], ...] = ()

    def __call__(self, objective: Objective, prior: Moments) -> Matched:
        if components := components_of(objective.obs.density):
            whole = self._around_mode(objective, prior)._replace(extra=0 * prior.mean[0])
            frozen = lax.stop_gradient((components, prior, whole.posterior.mean))
            may_hide = solved(objective.obs.active & ~_are_broad(*frozen))
            flagged = whole._replace(error=jnp.where(may_hide, np.inf, whole.error))
            apart = functools.partial(self._by_components, objective, prior, components, flagged)
            return la.rarely(may_hide, apart, whole) if self.fallbacks else flagged
        # In two dimensions the product rules are fine enough to follow a ridge.
        if (
            len(prior.mean) > 2
            and (row := nonlinear_row(objective.obs.density, prior.mean)) is not None
        ):
            mode = find_mode(*lax.stop_gradient((objective, prior, prior.mean)), self.search)
            return along_row(objective, prior, row, mode, self.nodes, bool(self.fallbacks))
        return self._around_mode(objective, prior)

    def _by_components(
        self, objective: Objective, prior: Moments, components: Staged, otherwise: Matched
    ) -> Matched:
        """A mixture's posterior is a mixture, of one posterior for each of its components.

        A product of mixtures is no sum of its components, and gets `otherwise`.
        """
        density, count = objective.obs.density, size_of(components.program.outputs)

        def around_mode_of(k: Array) -> Matched:
            own = stage(lambda x: _piece(density, components, k, x), prior.mean)
            found = self._around_mode(
                replaced(objective, obs=MaskedDensity(own, objective.obs.active)), prior
            )
            return found._replace(extra=0 * found.log_mass)

        each = lax.map(around_mode_of, jnp.arange(count + 1))
        shares, log_mass = normalised(each.log_mass)
        posterior = from_cov(*mixture_moments(each.posterior.mean, each.posterior.cov, shares))[0]
        error = jnp.sum(jnp.where(shares > 0, shares * each.error, 0))
        found = Matched(
            posterior, log_mass, lax.stop_gradient(error), jnp.max(each.iterations), 0 * log_mass
        )
        fixed, own, x = lax.stop_gradient((density, components, posterior.mean))
        total = normalised(jax.vmap(lambda k: _piece(fixed, own, k, x))(jnp.arange(count + 1)))[1]
        return la.select(jnp.abs(total - fixed(x)) < 1e-3, found, otherwise)

    def _around_mode(self, objective: Objective, prior: Moments) -> Matched:
        size, solution = len(prior.mean), find_mode(objective, prior, prior.mean, self.search)
        expansion = objective.expand(solution.point)

        def match(rule: Rule, expansion: Expansion) -> tuple[Array, ...]:
            points, log_weights = place(rule, prior, solution.point, expansion, solution.defined)
            log_densities, points = log_densities_at(objective.obs, points)
            shares, log_mass = normalised(log_densities + log_weights)
            return *weighted(points, shares), log_mass, rule.error(shares, log_densities)

        def as_funnel() -> tuple[Array, ...]:
            other = _match_funnel(objective.obs, prior, *found[:2])
            return la.select(other[3] < RETRY, other, found)

        found = match(gaussian_rule(size, self.nodes), expansion)
        finer = finer_rule(size, self.nodes)
        if finer is None and not self.nodes:
            finer = gaussian_rule(size, _MANY_NODES)
        if "finer" in self.fallbacks and finer:
            again = jax.checkpoint(lambda: match(finer, tempered(expansion)))
            # To switch at once would put a jump in the likelihood.
            share, usual = solved(share_of_finer(found[3] / RETRY)), found

            def blended() -> tuple[Array, ...]:
                *fine, error = again()
                return *blend(share, usual[:3], tuple(fine)), jnp.where(share < 1, usual[3], error)

            found = la.rarely(share > 0, blended, usual)
        if "funnel" in self.fallbacks and size == 2:
            found = la.rarely(found[3] >= UNRESOLVED, jax.checkpoint(as_funnel), found)
        return Matched(from_cov(*found[:2])[0], found[2], found[3], solution.steps)


@dataclasses.dataclass(frozen=True)
class Matching:
    """The update by matched moments.

    Attributes:
        line: The rule for a density that has factors of one dimension.
        cubature: The rule for any other.
        gaussian: The update for a quadratic log density, whose mode and curvature are its moments.
        sweeps: The most sweeps over a density's factors.
    """

    line: Line
    cubature: Cubature
    gaussian: AtMode
    sweeps: int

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
            found = self.cubature(objective, prior)
            found = found._replace(posterior=lift(found.posterior))
        else:
            found = absorb(self.line, factors, predicted, self.sweeps)
        observed = jnp.any(y.observed)
        return Updated(
            la.select(observed & jnp.isfinite(found.log_mass), found.posterior, predicted),
            jnp.where(observed, found.log_mass, 0),
            status_of(obs.obs, found.error, self.line.tolerance),
            jnp.where(observed, found.iterations, 0),
            found.extra,
        )


def status_of(density: Density, error: Array, tolerance: float) -> Int[Array, ""]:
    """The status of an integral with this error estimate, unless the parameters are invalid."""
    return worst(
        (~(error < tolerance), Status.NOT_CONVERGED),
        (~all_hold(density._density_checks()), Status.INVALID_MODEL),
    )
