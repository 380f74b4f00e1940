"""The update of a Gaussian prediction that keeps the true posterior's moments and integral."""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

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
from bellmanjax._numerics.moments import Moments, from_cov
from bellmanjax._numerics.nodes import log_densities_at
from bellmanjax._numerics.solver import Settings
from bellmanjax._step import funnel
from bellmanjax._step.at_mode import AtMode
from bellmanjax._step.factors import Matched, absorb, factorise
from bellmanjax._step.objective import MaskedObservation, Objective
from bellmanjax._step.outcome import Updated
from bellmanjax._step.reduction import Reduction
from bellmanjax._step.status import Status, worst
from bellmanjax._step.tilting import Line
from bellmanjax._tracing.structure import is_quadratic

# Many columns that see at most this many states are integrated over the states.
_FEW_STATES = 3
# In five dimensions or more, this asks for 8,192 scattered nodes.
_MANY_NODES = 99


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

    def __call__(self, objective: Objective, prior: Moments) -> Matched:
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
        finer = finer_rule(size, self.nodes)
        if finer is None and not self.nodes:
            finer = gaussian_rule(size, _MANY_NODES)
        if "finer" in self.fallbacks and finer:
            again = jax.checkpoint(lambda: match(finer, softened(expansion)))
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
    return worst(
        (~(error < tolerance), Status.NOT_CONVERGED),
        (~all_hold(density._density_checks()), Status.INVALID_MODEL),
    )
