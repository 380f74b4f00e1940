"""The outer search. Rounds of an optimiser alternate with a look at the Hessian.

The Hessian rescales the next round, so that the parameters' units do not matter, and it decides
convergence, so that no optimiser's own stopping rule is trusted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from bellmanjax._estimation.curvature import Loss, Metric, Survey, metric, survey
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.directions import bfgs_update
from bellmanjax._tracing.keys import Keyed
from bellmanjax._tracing.traced import trace

_MAX_ROUNDS = 40
_MAX_LEAP = 3.0
_BFGS_ROUND = 100
_OPTAX_ROUND = 500
# How far the value of a rough likelihood may stray from what its gradient promises.
_ROUGHNESS = 0.3


def _goal(loss: Loss, like: Array) -> float:
    """The squared distance from the top, in standard errors, at which a search stops."""
    return max(1e-5 if loss.is_rough else 1e-8, 1e3 * la.epsilon(like))


def tolerance(loss: Loss, like: Array) -> float:
    """The squared distance that still counts as converged when the search can get no closer."""
    return max(1e-2 if loss.is_rough else 1e-4, 1e5 * la.epsilon(like))


def _target(loss: Loss, scale: Metric) -> Array:
    """Where a round stops: well inside the goal, and always nearer than it began."""
    return loss.engine.arrays.minimum(_goal(loss, scale.distance) / 100, scale.distance / 1000)


class _Descent(NamedTuple):
    """In whitened coordinates `w`, where the identity is already a good inverse Hessian."""

    w: Float[Array, " k"]
    value: Float[Array, ""]
    gradient: Float[Array, " k"]
    inverse: Float[Array, "k k"]
    direction: Float[Array, " k"]
    distance: Float[Array, ""]
    length: Float[Array, ""]


class _Round(NamedTuple):
    best: Float[Array, " k"]
    evaluations: Int[Array, ""]
    memory: Any


class Bfgs:
    def start(self, point: Array) -> None:
        return None

    def run(self, loss: Loss, found: Survey, scale: Metric, memory: None, budget: Array) -> _Round:
        engine, xp, eps = loss.engine, loss.engine.arrays, la.epsilon(found.point)

        def head_on(w: Array, value: Array, gradient: Array, inverse: Array) -> _Descent:
            direction = -(inverse @ gradient)
            # A long leap on a log scale can land on a plateau from which no slope leads back.
            leap = xp.where(loss.has_edges, xp.abs(scale.whitening @ direction), 0)
            length = _MAX_LEAP / xp.maximum(leap.max(), _MAX_LEAP)
            return _Descent(w, value, gradient, inverse, direction, -(gradient @ direction), length)

        def step(search: tuple[_Descent, Array]) -> tuple[_Descent, Array]:
            old, count = search
            w = old.w + old.length * old.direction
            value, gradient, _ = loss.evaluate(found.point + scale.whitening @ w)
            gradient = scale.whitening.T @ gradient
            promised, gained = old.length * old.distance, old.value - value
            accepted = gained >= 1e-4 * promised
            if loss.is_rough:
                by_slopes = old.length * (old.distance - gradient @ old.direction) / 2
                accepted |= (by_slopes >= 0.1 * promised) & (gained > -_ROUGHNESS)
            accepted &= xp.isfinite(gradient).all()
            parabola = xp.nan_to_num(promised / (promised - gained) / 2)
            shorter = old._replace(length=old.length * xp.clip(parabola, 0.1, 0.5))
            inverse = bfgs_update(old.inverse, w - old.w, gradient - old.gradient, xp)
            return engine.select(accepted, head_on(w, value, gradient, inverse), shorter), count + 1

        def unfinished(search: tuple[_Descent, Array]) -> Array:
            descent, count = search
            # Once the promised gain is lost in rounding, shorter steps cannot show it either.
            visible = descent.length * descent.distance > eps * xp.abs(descent.value)
            if loss.is_rough:
                visible &= descent.length > 1e-4
            has_time = count < xp.minimum(budget, _BFGS_ROUND)
            return (descent.distance > _target(loss, scale)) & visible & has_time

        eye = xp.eye(len(found.point), dtype=found.point.dtype)
        first = head_on(0 * eye[0], found.value, scale.whitening.T @ found.gradient, eye)
        last, count = engine.loop(unfinished, step, (first, engine.count()))
        return _Round(found.point + scale.whitening @ last.w, count, None)


class Optax(NamedTuple):
    """`advance` maps a point, the optimiser's state, a value and a gradient to the next two."""

    start: Callable[[Array], tuple[Array, Any]]
    advance: Callable[..., tuple[Array, Any]]

    def run(self, loss: Loss, found: Survey, scale: Metric, memory: Any, budget: Array) -> _Round:
        engine, xp = loss.engine, loss.engine.arrays

        def step(search: tuple[Any, ...]) -> tuple[Any, ...]:
            (point, state), best, count, _ = search
            value, gradient, _ = loss.evaluate(point)
            best = engine.select(value <= best[1], (xp.asarray(point), value), best)
            going = ((scale.whitening.T @ gradient) ** 2).sum() > _target(loss, scale)
            return self.advance(point, state, value, gradient), best, count + 1, going

        first = (memory, (found.point, found.value), engine.count(), xp.asarray(True))
        memory, (best, _), count, _ = engine.loop(
            lambda search: search[3] & (search[2] < xp.minimum(budget, _OPTAX_ROUND)), step, first
        )
        return _Round(best, count, memory)


def identified(optimizer: Any, size: int) -> Keyed:
    """The optimiser, known by what it computes on `size` parameters."""
    if isinstance(optimizer, str):
        return Keyed(optimizer, optimizer)
    full = optax.with_extra_args_support(optimizer)

    def first_update(point: Array, value: Array, gradient: Array) -> Any:
        extras = {"value": value, "grad": gradient, "value_fn": lambda x: la.dot(x, x)}
        return jax.tree.leaves(full.update(gradient, full.init(point), point, **extras))

    vector, number = (jax.ShapeDtypeStruct(s, jnp.result_type(float)) for s in ((size,), ()))
    return Keyed(optimizer, trace(first_update, vector, number, vector).fingerprint)


def minimise(
    loss: Loss,
    first: Float[Array, " k"],
    search: Bfgs | Optax,
    max_evaluations: int,
    blank_extra: Any,
) -> tuple[Survey, Metric, Int[Array, ""]]:
    """The last survey with its metric, and how many gradients the optimiser took."""
    engine, xp = loss.engine, loss.engine.arrays

    def one_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
        previous, before, last, rounds, _ = state
        found = survey(loss, last.best, previous)
        scale = metric(loss, found)
        arrived = (scale.distance <= _goal(loss, first)) & scale.is_peak
        gaining = found.value < previous.value - 10 * la.epsilon(first) * xp.abs(found.value)
        if loss.is_rough:
            gaining = (found.value < previous.value - 1e-3) | (scale.distance < before.distance / 2)
        going = ~arrived & gaining & (rounds < _MAX_ROUNDS) & (last.evaluations < max_evaluations)
        budget = xp.where(going, max_evaluations - last.evaluations, 0)
        result = search.run(loss, found, scale, last.memory, budget)
        result = result._replace(evaluations=result.evaluations + last.evaluations)
        return found, scale, result, rounds + 1, going & (result.best != last.best).any()

    zero, square = xp.zeros((), first.dtype), xp.eye(len(first), dtype=first.dtype)
    unseen = Survey(first, zero + xp.inf, first, square, xp.zeros_like(first), blank_extra)
    start = _Round(first, engine.count(), search.start(first))
    state = (
        unseen,
        Metric(square, zero, xp.asarray(False)),
        start,
        engine.count(),
        xp.asarray(True),
    )
    found, scale, last, _, _ = engine.loop(lambda s: s[4], one_round, state)
    return found, scale, last.evaluations
