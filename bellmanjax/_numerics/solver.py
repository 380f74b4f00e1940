"""The mode solver: maximise `f(x)` plus a Gaussian log prior, by damped steps.

A cheaper search comes first, and nearly always suffices: plain Newton steps for small problems, and
conjugate gradients for large ones. Neither calls LAPACK, so XLA makes each one kernel. The damped
search shares one loop with its line search. Progress is measured in posterior standard deviations,
which do not depend on the units of `x`.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend.accelerator import by_platform
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import Expansion
from bellmanjax._numerics.directions import (
    Coordinates,
    bfgs_update,
    iterative_direction,
    newton_direction,
)

_MAX_REJECTIONS = 60
_MAX_PLAIN_STEPS = 8


class Settings(NamedTuple):
    """`kind` says what the curvature is: exact, a stand-in for it, or to be learnt."""

    kind: Literal["newton", "scoring", "bfgs"] = "newton"
    tol: float | None = None
    max_steps: int = 100


class Solution(NamedTuple):
    point: Float[Array, " d"]
    whitened: Float[Array, " d"]
    penalty: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    defined: Bool[Array, ""]
    last_length: Float[Array, ""]


class _Iterate(NamedTuple):
    x: Array
    w: Array
    value: Array
    gradient: Array
    step_x: Array
    step_w: Array
    slope: Array
    noise: Array
    last_length: Array
    inverse: Array | None


class _Search(NamedTuple):
    best: _Iterate
    length: Array
    steps: Array
    rejections: Array
    converged: Array


def _tolerance(settings: Settings, like: Array) -> float:
    if settings.tol is not None:
        # Its square must stay finite, or a search would end before it began.
        return min(settings.tol, 1e18)
    # The last step is taken too, which squares Newton's error but only trims the others'.
    return la.epsilon(like) ** (0.375 if settings.kind == "newton" else 0.6)


def _rounding_noise(x: Array, expansion: Expansion, value: Array) -> Array:
    """How far rounding can move the value, whose terms may be far larger than their sum."""
    curvature = expansion.curvature
    bends = jnp.abs(curvature if curvature.ndim == 1 else la.diagonal(curvature))
    eps = la.epsilon(x)
    return 8 * eps * (jnp.abs(value) + la.dot(bends, x * x)) + 4 * eps**0.5


def maximise(
    expand: Callable[[Array], Expansion],
    root: Float[Array, "m m"],
    start: Float[Array, " d"],
    whitened_start: Float[Array, " d"],
    settings: Settings,
) -> Solution:
    """Maximise `f(x) - |u|² / 2`, where the last m coordinates of `x` are `mean + root @ u`."""
    coordinates = Coordinates.of(root, len(start))
    problem = (expand, coordinates, start, whitened_start, settings)
    is_small, has_room = len(start) <= la.SMALL, settings.max_steps >= _MAX_PLAIN_STEPS

    def damped() -> Solution:
        return _damped_search(*problem)

    def after(quick: Solution) -> Solution:
        return la.rarely(~quick.converged, damped, quick)

    if has_room and is_small and settings.kind == "newton":
        return after(_plain_search(*problem))
    if has_room and not is_small and settings.kind != "bfgs" and not coordinates.free:
        return by_platform(lambda: after(_damped_search(*problem, iterative=True)), damped)
    return damped()


def rough_mode(
    expand: Callable[[Array], Expansion], root: Float[Array, "m m"], start: Float[Array, " m"]
) -> Solution:
    """The plain search alone, stopped early: enough to place nodes, unless it gives up."""
    coordinates = Coordinates.of(root, len(start))
    return _plain_search(expand, coordinates, start, jnp.zeros_like(start), Settings(tol=0.7))


def confirm(
    solution: Solution, exact: Expansion, root: Float[Array, "m m"], settings: Settings
) -> Solution:
    """Withdraw a claim of convergence that the `exact` expansion at the point does not bear out.

    A stand-in curvature that is far too large makes any point look like the mode.
    """
    x, coordinates = solution.point, Coordinates.of(root, len(solution.point))
    _, gradient = _whitened(exact, coordinates, solution.whitened)
    step = newton_direction(coordinates, exact.curvature, gradient)
    tol = 10 * max(_tolerance(settings, x), _tolerance(Settings(), x))
    is_near = (la.dot(gradient, step) <= tol**2) | _is_lost(coordinates.push(step), x)
    return solution._replace(converged=solution.converged & is_near)


def _is_lost(step: Array, x: Array) -> Array:
    """Whether rounding would swallow this step from `x`."""
    return jnp.all(jnp.abs(step) <= 4 * la.epsilon(x) * jnp.abs(x))


def _whitened(expansion: Expansion, coordinates: Coordinates, w: Array) -> tuple[Array, Array]:
    """The value and gradient with the prior included."""
    u = coordinates.penalised(w)
    return expansion.value - la.dot(u, u) / 2, coordinates.pull(expansion.gradient) - u


def _penalty(coordinates: Coordinates, w: Array) -> Array:
    return jnp.sum(coordinates.penalised(w) ** 2) / 2


def _halley_step(
    coordinates: Coordinates, expansion: Expansion, change: Expansion, gradient: Array
) -> tuple[Array, Array]:
    """A scalar step that also uses the third derivative, and its squared size.

    The size is in standard deviations, or in the distance over which the curvature changes if
    that is shorter.
    """
    variance = coordinates.root[0] ** 2
    bend = 1 + variance * expansion.curvature.reshape(1)
    twist = variance * change.curvature.reshape(1)
    step = gradient * bend / (bend * bend + gradient * twist / 2)
    size = gradient * step + (step * twist / bend) ** 2
    return step, jnp.where((bend > 0) & (gradient * step >= 0), size, jnp.nan)[0]


def _plain_search(
    expand: Callable[[Array], Expansion],
    coordinates: Coordinates,
    x: Array,
    w: Array,
    settings: Settings,
) -> Solution:
    """Full Newton steps, given up as soon as one fails to climb or to shrink."""
    slack, is_scalar = 4 * la.epsilon(x) ** 0.5, len(x) == 1 and not coordinates.free
    # Halley's last step cubes the error.
    tol = la.epsilon(x) ** 0.22 if is_scalar and settings.tol is None else _tolerance(settings, x)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, w, old_value, old_slope, steps = state
        if is_scalar:
            expansion, change = jax.jvp(expand, (x,), (coordinates.root[0],))
            value, gradient = _whitened(expansion, coordinates, w)
            step, slope = _halley_step(coordinates, expansion, change, gradient)
        else:
            expansion = expand(x)
            value, gradient = _whitened(expansion, coordinates, w)
            step = newton_direction(coordinates, expansion.curvature, gradient)
            slope = la.dot(gradient, step)
        sound = (value > old_value - slack) & (slope < old_slope / 3) & (steps < _MAX_PLAIN_STEPS)
        # Giving up is a NaN slope, because vmap repeats the loop's condition for every output.
        slope = jnp.where(sound, slope, jnp.nan)
        return x + coordinates.push(step), w + step, value, slope, steps + 1

    infinity, one = jnp.full((), jnp.inf, x.dtype), jnp.ones((), x.dtype)
    first: tuple[Array, ...] = (x, w, -infinity, infinity, jnp.int32(-1))
    x, w, _, slope, steps = lax.while_loop(lambda state: state[3] > tol**2, advance, first)
    penalty, defined = _penalty(coordinates, w), jnp.ones((), bool)
    return Solution(x, w, penalty, steps, slope <= tol**2, defined, one)


def _damped_search(
    expand: Callable[[Array], Expansion],
    coordinates: Coordinates,
    start: Array,
    whitened_start: Array,
    settings: Settings,
    iterative: bool = False,
) -> Solution:
    """Steps with a line search. An `iterative` one gives up where conjugate gradients fail."""
    tol = _tolerance(settings, start)

    def advance(search: _Search) -> _Search:
        old, length = search.best, search.length
        x, w = old.x + length * old.step_x, old.w + length * old.step_w
        expansion = expand(x)
        value, gradient = _whitened(expansion, coordinates, w)
        arrival_slope = la.dot(gradient, old.step_w)

        inverse, solved = old.inverse, jnp.ones((), bool)
        if iterative:
            step_w, solved = iterative_direction(coordinates, expansion.curvature, gradient)
        elif inverse is None:
            step_w = newton_direction(coordinates, expansion.curvature, gradient)
        else:
            inverse = bfgs_update(inverse, length * old.step_w, old.gradient - gradient)
            step_w = la.matvec(inverse, gradient)
        step_x, slope = coordinates.push(step_w), la.dot(gradient, step_w)

        accepted = jnp.isfinite(value + slope) & (value >= old.value - old.noise)
        accepted &= arrival_slope >= -0.8 * old.slope
        if settings.kind == "scoring":
            # A secant along the last step corrects the scale of the stand-in curvature.
            drop = old.slope - arrival_slope
            secant = length * old.slope / jnp.where(drop > 0, drop, 1)
            onward = jnp.where(drop > 0, jnp.minimum(secant, 8 * jnp.maximum(length, 1)), 1)
            crawling, next_step = jnp.zeros((), bool), onward * step_x
        else:
            # Down an exponential wall Newton's steps never shrink, so they are doubled.
            crawling = la.dot(step_w, old.gradient) > 0.75 * old.slope
            onward, next_step = jnp.where(crawling, jnp.maximum(2 * length, 1), 1), step_x
        converged = accepted & solved & (((slope <= tol**2) & ~crawling) | _is_lost(next_step, x))
        backward = length * jnp.where(value > old.value - 8 * length * old.slope, 0.5, 0.1)

        noise = _rounding_noise(x, expansion, value)
        new = _Iterate(x, w, value, gradient, step_x, step_w, slope, noise, length, inverse)
        stuck = jnp.where(accepted, ~solved, search.steps < 0)
        return _Search(
            la.select(accepted, new, old),
            jnp.where(accepted, onward, backward),
            jnp.where(accepted, search.steps + 1, search.steps),
            jnp.where(stuck, _MAX_REJECTIONS, jnp.where(accepted, 0, search.rejections + 1)),
            converged,
        )

    def unfinished(search: _Search) -> Array:
        within_budget = (search.steps < settings.max_steps) & (search.rejections < _MAX_REJECTIONS)
        return within_budget & ~search.converged

    # A first step of length zero evaluates the start.
    zeros, zero = jnp.zeros_like(start), jnp.zeros((), start.dtype)
    inverse = _first_inverse(expand, coordinates, start) if settings.kind == "bfgs" else None
    nowhere = _Iterate(
        start, whitened_start, zero - jnp.inf, zeros, zeros, zeros, zero, zero, zero, inverse
    )
    first = _Search(nowhere, zero + 1, jnp.int32(-1), jnp.int32(0), jnp.zeros((), bool))
    best, length, steps, _, converged = lax.while_loop(unfinished, advance, first)

    polish = jnp.where(converged, length, 0)
    point, w = best.x + polish * best.step_x, best.w + polish * best.step_w
    penalty, defined = _penalty(coordinates, w), steps >= 0
    return Solution(point, w, penalty, jnp.maximum(steps, 0), converged, defined, best.last_length)


def _first_inverse(
    expand: Callable[[Array], Expansion], coordinates: Coordinates, start: Array
) -> Array:
    """One look at the curvature: updates from the scale of a wide prior would cancel to nothing."""
    information = coordinates.information(expand(start).curvature)
    return la.gram(la.whiten(information, la.identity(start)).matrix.T)
