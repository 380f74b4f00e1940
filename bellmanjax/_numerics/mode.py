"""The mode x of f(x) + log N(x; μ, P), with its derivatives: the paper's Table 3, steps 4 and 5.

`solver` searches on values without tangents. The mode is then differentiated implicitly, to any
order, with the realised Hessian whichever solver ran. A search of `TRUNCATED_STEPS` or fewer stops
short of the mode on purpose, so it is differentiated as it ran. Leading coordinates of x that the
prior does not cover are called free: their prior is flat.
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
    """The function f, as a pytree whose leaves are all that it depends on besides `x`."""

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
    """Search from `start`, whose last m coordinates are `prior.mean + root @ whitened_start`.

    `whitened_start` defaults to zero. `unmasked` holds the objective without its mask for missing
    data, which spares the search from applying it, and whether that mask makes the objective zero.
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
    """The tangents of the mode x and of its penalty (x - μ)'P⁻¹(x - μ) / 2.

    Let g and W be f's gradient and curvature, ∂g the tangent of g at fixed x, and V = (P⁻¹ + W)⁻¹.
    At the mode x = μ + P g, so dx = c + P (∂g - W dx) with c = dμ + dP g. Solving for dx gives

        dx = c + response,    response = V (∂g - W c),
        d penalty = g'(dx - dμ) - g'dP g / 2 = g'(response + dP g / 2).
    """
    (point, _), (objective, prior, *_), (d_objective, d_prior, *_) = result, arguments, tangents
    free = len(point) - len(prior.mean)
    _, gradient, curvature = objective.expand(point)
    posterior_cov = condition(prior, curvature).cov

    d_gradient = jnp.zeros_like(point)
    if jax.tree.leaves(d_objective):
        d_gradient = eqx.filter_jvp(lambda f: jax.grad(f)(point), (objective,), (d_objective,))[1]
        d_gradient = jnp.zeros_like(point) if d_gradient is None else d_gradient
    score = gradient[free:]
    d_mean = jnp.zeros_like(score) if d_prior.mean is None else d_prior.mean
    by_cov = jnp.zeros_like(score) if d_prior.cov is None else la.matvec(d_prior.cov, score)
    c = jnp.pad(d_mean + by_cov, (free, 0))
    response = la.matvec(posterior_cov, d_gradient - la.multiply(curvature, c))
    d_penalty = la.dot(score, response[free:] + by_cov / 2)
    return c + response, d_penalty


@differentiated_by(_mode_change)
def _at_mode(objective: Any, prior: Moments, point: Array, penalty: Array) -> tuple[Array, Array]:
    """The search's result unchanged, with the derivatives of a mode attached."""
    return point, penalty


class QuadraticMode(NamedTuple):
    """The mode's `offset` from the prior mean, the quadratic's gradient there, and the spread."""

    offset: Float[Array, " d"]
    score: Float[Array, " d"]
    spread: Conditioned


def quadratic_mode(
    expansion: Expansion, offset: Float[Array, " d"], prior: Moments
) -> QuadraticMode:
    """The mode of the log prior plus an `expansion` made at `offset` from the prior mean."""
    spread = condition(prior, expansion.curvature)
    score = expansion.gradient + la.multiply(expansion.curvature, offset)
    mode = la.matvec(spread.cov, score)
    return QuadraticMode(mode, score - la.multiply(expansion.curvature, mode), spread)


def _take_steps(objective: Target, prior: Moments, start: Array, settings: Settings) -> Solution:
    """Take exactly `max_steps` damped Newton steps, in a form that JAX can differentiate."""
    coordinates = Coordinates.of(prior.root, len(start))
    frozen, one_step = lax.stop_gradient(objective), Settings(settings.kind, settings.tol, 1)

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Solution]:
        offset, score = state
        x, w = lax.stop_gradient((start + offset, coordinates.whiten(score)))
        # The solver only chooses the length, which is piecewise constant and needs no tangent.
        search = maximise(frozen.guide, prior.root, x, w, one_step)
        mode = quadratic_mode(objective.guide(start + offset), offset, prior)
        length = jnp.where(mode.spread.definite, search.last_length, 0)
        moved = offset + length * (mode.offset - offset), score + length * (mode.score - score)
        return moved, search._replace(converged=search.converged & mode.spread.definite)

    zeros = jnp.zeros_like(start)
    (offset, score), searches = lax.scan(step, (zeros, zeros), length=settings.max_steps)
    last = jax.tree.map(lambda leaf: leaf[-1], searches)
    return last._replace(
        point=start + offset,
        penalty=la.dot(coordinates.penalised(score), offset) / 2,
        steps=jnp.int32(settings.max_steps),
        defined=searches.defined[0],
    )
