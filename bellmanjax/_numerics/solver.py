"""The mode solver: maximise `f(x)` plus a Gaussian log prior, by damped steps.

The line search shares the Newton loop, so the objective is compiled once. Progress is measured in
posterior standard deviations, which do not depend on the units of `x`.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import Expansion
from bellmanjax._numerics.directions import Coordinates, bfgs_update, newton_direction

_MAX_REJECTIONS = 60


class Settings(NamedTuple):
    """`kind` says what the curvature is: exact, a stand-in for it, or to be learnt."""

    kind: Literal["newton", "scoring", "bfgs"] = "newton"
    tol: float | None = None
    max_steps: int = 100


class Solution(NamedTuple):
    point: Float[Array, " d"]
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
        return settings.tol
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
    coordinates = Coordinates(root, len(start) - len(root))
    tol, resolution = _tolerance(settings, start), 4 * la.epsilon(start)

    def advance(search: _Search) -> _Search:
        old, length = search.best, search.length
        x, w = old.x + length * old.step_x, old.w + length * old.step_w
        expansion, u = expand(x), coordinates.penalised(w)
        value = expansion.value - la.dot(u, u) / 2
        gradient = coordinates.pull(expansion.gradient) - u
        arrival_slope = la.dot(gradient, old.step_w)

        inverse = old.inverse
        if inverse is None:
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
        unresolvable = jnp.all(jnp.abs(next_step) <= resolution * jnp.abs(x))
        converged = accepted & (((slope <= tol**2) & ~crawling) | unresolvable)
        backward = length * jnp.where(value > old.value - 8 * length * old.slope, 0.5, 0.1)

        noise = _rounding_noise(x, expansion, value)
        new = _Iterate(x, w, value, gradient, step_x, step_w, slope, noise, length, inverse)
        undefined = search.steps < 0
        return _Search(
            la.select(accepted, new, old),
            jnp.where(accepted, onward, backward),
            jnp.where(accepted, search.steps + 1, search.steps),
            jnp.where(accepted, 0, jnp.where(undefined, _MAX_REJECTIONS, search.rejections + 1)),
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
    u = coordinates.penalised(best.w + polish * best.step_w)
    point = best.x + polish * best.step_x
    return Solution(
        point, la.dot(u, u) / 2, jnp.maximum(steps, 0), converged, steps >= 0, best.last_length
    )


def _first_inverse(
    expand: Callable[[Array], Expansion], coordinates: Coordinates, start: Array
) -> Array:
    """The prior scales the whitened coordinates; free ones need one look at the curvature."""
    if not coordinates.free:
        return la.identity(start)
    information = coordinates.information(expand(start).curvature)
    return la.gram(la.whiten(information, la.identity(start)).matrix.T)
