"""The update by matched moments: the Gaussian with the true posterior's mean and covariance.

    L = ∫ p(y | a) N(a; a_{t|t-1}, P_{t|t-1}) da,    a_{t|t} = E[a | y],    P_{t|t} = Var[a | y]

The step adds log L to the log likelihood. A density with factors of one dimension is integrated one
factor at a time (`factors.py`), and any other by `Cubature`.
"""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from bellmanjax._model.callback import all_hold
from bellmanjax._model.density import Density
from bellmanjax._model.signal import Signal
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import Expansion
from bellmanjax._numerics.mode import find_mode
from bellmanjax._numerics.moments import LOG_TWO_PI, Moments, from_cov
from bellmanjax._numerics.quadrature import (
    RETRY,
    UNRESOLVED,
    Rule,
    even_rule,
    finer_rule,
    gaussian_rule,
    log_densities_at,
    normalised,
    place,
    tempered,
    weighted,
)
from bellmanjax._numerics.solver import Settings
from bellmanjax._step.at_mode import AtMode
from bellmanjax._step.factors import Matched, absorb, factorise
from bellmanjax._step.objective import MaskedObservation, Objective
from bellmanjax._step.outcome import Status, Updated, worst
from bellmanjax._step.reduction import Reduction
from bellmanjax._step.tilting import FixedLine, Line, Tilted
from bellmanjax._tracing.staging import stage
from bellmanjax._tracing.structure import is_quadratic

_FUNNEL_NODES = 32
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
            found = la.rarely(~(found[3] < RETRY), again, found)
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
