"""The outer search. Rounds of an optimiser alternate with a look at the Hessian.

The Hessian rescales the next round, so that the parameters' units do not matter, and it decides
convergence, so that no optimiser's own stopping rule is trusted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._estimation.curvature import Hessian, Loss, Metric, measure_hessian, probe_curvature
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.solver import bfgs_update
from bellmanjax._tracing.keys import Keyed
from bellmanjax._tracing.traced import trace

_MAX_ROUNDS = 40
# A long leap on a log scale can land on a plateau from which no slope leads back.
_MAX_LEAP, _TIMID_LEAP = 3.0, 0.3
_BFGS_ROUND = 100
_OPTAX_ROUND = 500
# How far the value of a rough likelihood may stray from what its gradient promises.
_ROUGHNESS = 0.3
# How far above its starting value, on a log scale, a parameter that ran to zero starts again.
_FAR_INSIDE = 2.5


def _goal(loss: Loss, like: Array) -> float:
    """The squared distance from the top, in standard errors, at which a search stops."""
    return max(1e-5 if loss.is_rough or loss.is_large else 1e-8, 1e3 * la.epsilon(like))


def _tolerance(loss: Loss, like: Array) -> float:
    """The squared distance that still counts as converged when the search can get no closer."""
    return max(1e-2 if loss.is_rough or loss.is_large else 1e-4, 1e5 * la.epsilon(like))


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
    # Beside a wall, each step begins with about the length at which the last one hit it.
    longest: Float[Array, ""]


class _Round(NamedTuple):
    best: Float[Array, " k"]
    evaluations: Int[Array, ""]
    memory: Any


class Bfgs:
    def start(self, point: Array) -> None:
        return None

    def run(self, loss: Loss, found: Hessian, scale: Metric, memory: None, budget: Array) -> _Round:
        engine, xp, eps = loss.engine, loss.engine.arrays, la.epsilon(found.point)

        def head_on(
            w: Array, value: Array, gradient: Array, inverse: Array, longest: Array
        ) -> _Descent:
            direction = -(inverse @ gradient)
            length = 1 / xp.maximum((xp.abs(scale.whitening @ direction) / scale.leaps).max(), 1)
            lengths = xp.minimum(length, longest), longest
            return _Descent(
                w, value, gradient, inverse, direction, -(gradient @ direction), *lengths
            )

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
            longest = engine.select(xp.isfinite(value), old.longest, old.length)
            shorter = old._replace(length=old.length * xp.clip(parabola, 0.1, 0.5), longest=longest)
            inverse = bfgs_update(old.inverse, w - old.w, gradient - old.gradient, xp)
            onward = head_on(w, value, gradient, inverse, xp.minimum(2 * old.longest, 1))
            return engine.select(accepted, onward, shorter), count + 1

        def unfinished(search: tuple[_Descent, Array]) -> Array:
            descent, count = search
            # Once the promised gain is lost in rounding, shorter steps cannot show it either.
            visible = descent.length * descent.distance > eps * xp.abs(descent.value)
            visible &= (descent.longest == 1) | (descent.length * descent.distance > eps**0.6)
            if loss.is_rough:
                visible &= descent.length > 1e-4
            has_time = (count < xp.minimum(budget, _BFGS_ROUND)) & (descent.value > loss.lowest)
            return (descent.distance > _target(loss, scale)) & visible & has_time

        eye = xp.eye(len(found.point), dtype=found.point.dtype)
        first = head_on(0 * eye[0], found.value, scale.whitening.T @ found.gradient, eye, eye[0, 0])
        last, count = engine.loop(unfinished, step, (first, engine.count()))
        return _Round(found.point + scale.whitening @ last.w, count, None)


class Optax(NamedTuple):
    """`advance` maps a point, the optimiser's state and the loss's evaluation to the next two."""

    start: Callable[[Array], tuple[Array, Any]]
    advance: Callable[..., tuple[Array, Any]]

    def run(self, loss: Loss, found: Hessian, scale: Metric, memory: Any, budget: Array) -> _Round:
        engine, xp = loss.engine, loss.engine.arrays

        def step(search: tuple[Any, ...]) -> tuple[Any, ...]:
            (point, state), best, count, _ = search
            value, gradient, _ = evaluated = loss.evaluate(point)
            best = engine.select(value <= best[1], (xp.asarray(point), value), best)
            going = (scale.distance_by(gradient) > _target(loss, scale)) & (value > loss.lowest)
            return self.advance(point, state, evaluated), best, count + 1, going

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


class _Progress(NamedTuple):
    found: Hessian
    scale: Metric
    last: _Round
    rounds: Int[Array, ""]
    going: Bool[Array, ""]


def _descend(
    loss: Loss, start: _Progress, search: Bfgs | Optax, max_evaluations: int, timid: Array
) -> _Progress:
    """A `timid` descent begins with short steps, as if every parameter were on a log scale."""
    xp = loss.engine.arrays

    def one_round(progress: _Progress) -> _Progress:
        previous, before, last, rounds, _ = progress
        is_timid = timid & (rounds == 0)
        leaps = xp.where(is_timid, _TIMID_LEAP, xp.where(loss.has_edges, _MAX_LEAP, xp.inf))
        look = probe_curvature if loss.is_large else measure_hessian
        found, scale = look(loss, last.best, (previous, before), leaps.astype(last.best.dtype))
        arrived = (scale.distance <= _goal(loss, found.point)) & scale.is_maximum & ~is_timid
        gaining = found.value < previous.value - 10 * la.epsilon(found.point) * xp.abs(found.value)
        if loss.is_rough:
            gaining = (found.value < previous.value - 1e-3) | (scale.distance < before.distance / 2)
        going = ~arrived & gaining & (rounds < _MAX_ROUNDS) & (last.evaluations < max_evaluations)
        going &= found.value > loss.lowest
        budget = xp.where(going, max_evaluations - last.evaluations, 0)
        result = search.run(loss, found, scale, last.memory, budget)
        result = result._replace(evaluations=result.evaluations + last.evaluations)
        going &= (result.best != last.best).any() | is_timid
        return _Progress(found, scale, result, rounds + 1, going)

    return loss.engine.loop(lambda progress: progress.going, one_round, start)


def _unmeasured(xp: Any, point: Array, value: Array, square: Array, extra: Any) -> Hessian:
    flags = xp.zeros(len(point), bool), xp.asarray(False)
    return Hessian(point, value, point, square, xp.zeros_like(point), extra, *flags)


def has_arrived(loss: Loss, scale: Metric) -> Bool[Array, ""]:
    return scale.is_maximum & (scale.distance <= _tolerance(loss, scale.distance))


class _Attempts(NamedTuple):
    """The best so far, and where the next attempt begins: 0 is bold, 1 timid, 2 from inside."""

    found: Hessian
    scale: Metric
    evaluations: Int[Array, ""]
    first: Float[Array, " k"]
    number: Int[Array, ""]
    going: Bool[Array, ""]


def _inside(loss: Loss, found: Hessian) -> tuple[Array, Bool[Array, ""]]:
    """The point with each parameter that ran to zero put far back in, and whether there is one.

    A shock of zero is often a local maximum, and the better one has other shocks smaller. So no
    slope or probe shows it, and only a search from the other side does.
    """
    xp = loss.engine.arrays
    # On a log scale the likelihood is all but flat near zero.
    ran_off = loss.has_edges & (xp.abs(xp.diagonal(found.hessian)) < 0.1)
    ran_off &= found.point < loss.origin - 3
    return xp.where(ran_off, loss.origin + _FAR_INSIDE, found.point), ran_off.any()


def minimise(
    loss: Loss,
    first: Float[Array, " k"],
    search: Bfgs | Optax,
    max_evaluations: Any,
    blank_extra: Any,
) -> tuple[Hessian, Metric, Int[Array, ""]]:
    """The Hessian at the best point with its metric, and how many gradients the optimiser took.

    Bold steps can end on a plateau or a ridge. BFGS then tries once more, timidly. Last, it
    may start from inside an edge.
    """
    engine, xp = loss.engine, loss.engine.arrays
    if not len(first):
        value, _, extra = loss.evaluate(first)
        found, yes = _unmeasured(xp, first, value, xp.diag(first), extra), xp.asarray(True)
        return found, Metric(found.hessian, first, first.sum(), yes, ~yes), engine.count()
    zero, square, no = (
        xp.zeros((), first.dtype),
        xp.eye(0 if loss.is_large else len(first), dtype=first.dtype),
        xp.asarray(False),
    )
    unseen = _unmeasured(xp, first, zero + xp.inf, square, blank_extra)
    spectrum = None if loss.is_large else (first, square, first)
    blank = Metric(zero if loss.is_large else square, first, zero, no, unseen.at_wall, spectrum)

    def attempt(state: _Attempts) -> _Attempts:
        own = _Round(state.first, state.evaluations, search.start(state.first))
        start = _Progress(unseen, blank, own, engine.count(), ~no)
        found, scale, last, _, _ = _descend(loss, start, search, max_evaluations, state.number > 0)
        # A gain within the quadrature's error is no reason to leave the simpler model on the edge.
        margin = xp.where(state.number == 2, _ROUGHNESS if loss.is_rough else 1e-3, 1e-3)
        is_better = (state.number == 0) | (found.value < state.found.value - margin)
        found, scale = engine.select(is_better, (found, scale), state[:2])

        may_retry = xp.isfinite(found.value) & (found.value > loss.lowest)
        may_retry &= isinstance(search, Bfgs) & (last.evaluations < max_evaluations)
        is_stuck = ~has_arrived(loss, scale) | scale.flat.any() | (found.widths == 0).any()
        going, following = (state.number == 0) & is_stuck & may_retry, first
        count = state.number + engine.select(going | (state.number > 0), 1, 2)
        if loss.looks_inside and loss.has_edges.any() and not loss.is_large:
            inside, is_found = _inside(loss, found)
            is_found &= may_retry & (count == 2)
            going, following = going | is_found, engine.select(is_found, inside, first)
        return _Attempts(found, scale, last.evaluations, following, count.astype(np.int32), going)

    start = _Attempts(unseen, blank, engine.count(), first, engine.count(), ~no)
    return engine.loop(lambda state: state.going, attempt, start)[:3]
