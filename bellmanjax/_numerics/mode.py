"""The mode of a function under a Gaussian prior, with its derivatives.

A solve that runs to convergence is differentiated implicitly, to any order and in both directions.
One that is cut short on purpose is not at a mode, so its steps are differentiated instead.
"""

from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.rules import differentiated_by
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import Expansion
from bellmanjax._numerics.moments import Conditioned, Moments, condition
from bellmanjax._numerics.solver import Coordinates, Settings, Solution, confirm, maximise

TRUNCATED_STEPS = 3
SOLVED = "solved"


class Target(Protocol):
    """A pytree whose leaves are everything that the function depends on besides `x`."""

    def __call__(self, x: Array) -> Array: ...

    def expand(self, x: Array) -> Expansion:
        """The exact expansion."""

    def guide(self, x: Array) -> Expansion:
        """The expansion that the solver steps by, whose curvature may be a stand-in."""


def solved(found: la.Tree) -> la.Tree:
    """Mark what a search found, so that a gradient that replays the step does not search again."""
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, SOLVED), found)


def is_truncated(settings: Settings) -> bool:
    return settings.kind != "bfgs" and settings.max_steps <= TRUNCATED_STEPS


def find_mode(
    objective: Target,
    prior: Moments,
    start: Float[Array, " d"],
    settings: Settings,
    whitened_start: Float[Array, " d"] | None = None,
    unmasked: tuple[Target, Bool[Array, ""]] | None = None,
) -> Solution:
    """Maximise from `start`, which ends in the prior mean unless `whitened_start` locates it.

    `unmasked` is the objective without its mask, which would cost at every turn, and whether that
    mask makes it zero.
    """
    if is_truncated(settings):
        return _take_steps(objective, prior, start, settings)
    if whitened_start is None:
        whitened_start = jnp.zeros_like(start)
    frozen, start, whitened_start = lax.stop_gradient((objective, start, whitened_start))
    root = Coordinates(lax.stop_gradient(prior.cov), None, 0) if prior.root is None else prior.root
    searched, idle = (frozen, False) if unmasked is None else lax.stop_gradient(unmasked)
    solution = maximise(searched.guide, root, start, whitened_start, settings, idle)
    if settings.kind != "newton":
        solution = confirm(solution, frozen.expand(solution.point), prior.root, settings)
    solution = solved(solution)
    point, penalty = _at_mode(objective, prior, solution.point, solution.penalty)
    return solution._replace(point=point, penalty=penalty)


def _mode_change(result: tuple, arguments: tuple, tangents: tuple) -> tuple[Array, Array]:
    (point, _), (objective, prior, *_), (d_objective, d_prior, *_) = result, arguments, tangents
    free = len(point) - len(prior.mean)
    _, gradient, curvature = objective.expand(point)
    posterior_cov = condition(prior, curvature).cov

    force = jnp.zeros_like(point)
    if jax.tree.leaves(d_objective):
        force = eqx.filter_jvp(lambda f: jax.grad(f)(point), (objective,), (d_objective,))[1]
        force = jnp.zeros_like(point) if force is None else force
    # At the mode the prior's score is minus the objective's.
    score = gradient[free:]
    shift = jnp.zeros_like(score) if d_prior.mean is None else d_prior.mean
    stretch = jnp.zeros_like(score) if d_prior.cov is None else la.matvec(d_prior.cov, score)
    carried = jnp.pad(shift + stretch, (free, 0))
    response = la.matvec(posterior_cov, force - la.multiply(curvature, carried))
    d_penalty = la.dot(score, response[free:] + stretch / 2)
    return carried + response, d_penalty


@differentiated_by(_mode_change)
def _at_mode(objective: Any, prior: Moments, point: Array, penalty: Array) -> tuple[Array, Array]:
    return point, penalty


class QuadraticMode(NamedTuple):
    """The maximum of a quadratic plus a log prior, relative to the prior mean."""

    offset: Float[Array, " d"]
    score: Float[Array, " d"]
    spread: Conditioned


def quadratic_mode(
    expansion: Expansion, offset: Float[Array, " d"], prior: Moments
) -> QuadraticMode:
    """The peak for an `expansion` made at `offset` from the prior mean."""
    spread = condition(prior, expansion.curvature)
    push = expansion.gradient + la.multiply(expansion.curvature, offset)
    peak = la.matvec(spread.cov, push)
    return QuadraticMode(peak, push - la.multiply(expansion.curvature, peak), spread)


def _take_steps(objective: Target, prior: Moments, start: Array, settings: Settings) -> Solution:
    coordinates = Coordinates.of(prior.root, len(start))
    frozen, one_step = lax.stop_gradient(objective), Settings(settings.kind, settings.tol, 1)

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Solution]:
        offset, score = state
        x, w = lax.stop_gradient((start + offset, coordinates.whiten(score)))
        # The solver only chooses the length, which is constant between jumps.
        search = maximise(frozen.guide, prior.root, x, w, one_step)
        peak = quadratic_mode(objective.guide(start + offset), offset, prior)
        length = jnp.where(peak.spread.definite, search.last_length, 0)
        moved = offset + length * (peak.offset - offset), score + length * (peak.score - score)
        return moved, search._replace(converged=search.converged & peak.spread.definite)

    zeros = jnp.zeros_like(start)
    (offset, score), searches = lax.scan(step, (zeros, zeros), length=settings.max_steps)
    last = jax.tree.map(lambda leaf: leaf[-1], searches)
    return last._replace(
        point=start + offset,
        penalty=la.dot(coordinates.penalised(score), offset) / 2,
        steps=jnp.int32(settings.max_steps),
        defined=searches.defined[0],
    )
