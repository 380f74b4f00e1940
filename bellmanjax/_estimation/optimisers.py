"""The outer search, which minimises a fit's loss in three nested loops.

1. `minimise` makes up to three attempts, and keeps the best.
2. An attempt (`_descend`) goes in rounds. Each measures the Hessian, then runs the optimiser.
3. The optimiser is BFGS with a backtracking line search, or an optax transformation.

The Hessian rescales BFGS, so that the parameters' units do not matter. It also decides convergence,
by the distance gᵀ H⁻¹ g, so that no optimiser's own stopping rule is trusted. `curvature.py`
defines the distance, edges, walls and ridges. All loops and branches on values go through the
loss's `Engine`, so that this code runs both in NumPy and traced.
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
# Steps are limited because, on a log scale, a long one can land where the gradient vanishes.
_MAX_STEP, _SHORT_STEP = 3.0, 0.3
_BFGS_ROUND = 100
_OPTAX_ROUND = 500
# How far a loss by quadrature may differ from what its gradient predicts.
_ROUGHNESS = 0.3
# How far above its starting value, on a log scale, a parameter that ran to zero starts again.
_FAR_INSIDE = 2.5


def _goal(loss: Loss, like: Array) -> float:
    """The squared distance from the maximum, in standard errors, at which a search stops."""
    return max(1e-5 if loss.is_by_quadrature or loss.is_large else 1e-8, 1e3 * la.epsilon(like))


def _tolerance(loss: Loss, like: Array) -> float:
    """The squared distance that still counts as converged when the search can get no closer."""
    return max(1e-2 if loss.is_by_quadrature or loss.is_large else 1e-4, 1e5 * la.epsilon(like))


def _target(loss: Loss, scale: Metric) -> Array:
    """The distance at which a round stops: well below both the goal and where it began."""
    return loss.engine.arrays.minimum(_goal(loss, scale.distance) / 100, scale.distance / 1000)


class _Descent(NamedTuple):
    """The state of BFGS, in whitened coordinates `w`, where the inverse Hessian starts as I."""

    w: Float[Array, " k"]
    value: Float[Array, ""]
    gradient: Float[Array, " k"]
    inverse: Float[Array, "k k"]
    direction: Float[Array, " k"]
    distance: Float[Array, ""]
    length: Float[Array, ""]
    # A cap on `length`. It drops to any length that hit a wall, and doubles after each good step.
    longest: Float[Array, ""]


class _Round(NamedTuple):
    """The best point of a round, a count of gradients, and the optimiser's own state."""

    best: Float[Array, " k"]
    evaluations: Int[Array, ""]
    memory: Any


class Bfgs:
    """BFGS on x = found.point + whitening @ w. Each turn of its loop tries one step length."""

    def start(self, point: Array) -> None:
        return None

    def run(self, loss: Loss, found: Hessian, scale: Metric, memory: None, budget: Array) -> _Round:
        engine, xp, eps = loss.engine, loss.engine.arrays, la.epsilon(found.point)

        def aim(
            w: Array, value: Array, gradient: Array, inverse: Array, longest: Array
        ) -> _Descent:
            direction = -(inverse @ gradient)
            length = 1 / xp.maximum(
                (xp.abs(scale.whitening @ direction) / scale.max_steps).max(), 1
            )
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
            # Armijo's condition. For a rough loss, the gain may be judged by the two slopes too.
            accepted = gained >= 1e-4 * promised
            if loss.is_by_quadrature:
                by_trapezium = old.length * (old.distance - gradient @ old.direction) / 2
                accepted |= (by_trapezium >= 0.1 * promised) & (gained > -_ROUGHNESS)
            accepted &= xp.isfinite(gradient).all()
            # A rejected step shrinks to the minimum of a parabola through one slope and two values.
            parabola = xp.nan_to_num(promised / (promised - gained) / 2)
            longest = engine.select(xp.isfinite(value), old.longest, old.length)
            shorter = old._replace(length=old.length * xp.clip(parabola, 0.1, 0.5), longest=longest)
            inverse = bfgs_update(old.inverse, w - old.w, gradient - old.gradient, xp)
            onward = aim(w, value, gradient, inverse, xp.minimum(2 * old.longest, 1))
            return engine.select(accepted, onward, shorter), count + 1

        def unfinished(search: tuple[_Descent, Array]) -> Array:
            descent, count = search
            # Once the promised gain is lost in rounding, shorter steps cannot show it either.
            visible = descent.length * descent.distance > eps * xp.abs(descent.value)
            visible &= (descent.longest == 1) | (descent.length * descent.distance > eps**0.6)
            if loss.is_by_quadrature:
                visible &= descent.length > 1e-4
            has_time = (count < xp.minimum(budget, _BFGS_ROUND)) & (descent.value > loss.lowest)
            return (descent.distance > _target(loss, scale)) & visible & has_time

        eye = xp.eye(len(found.point), dtype=found.point.dtype)
        first = aim(0 * eye[0], found.value, scale.whitening.T @ found.gradient, eye, eye[0, 0])
        last, count = engine.loop(unfinished, step, (first, engine.count()))
        return _Round(found.point + scale.whitening @ last.w, count, None)


class Optax(NamedTuple):
    """An optax optimiser. `advance(point, state, evaluation)` gives the next point and state."""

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
    """The optimiser, with a key for compiled code: the trace of its first update."""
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
    loss: Loss, start: _Progress, search: Bfgs | Optax, max_evaluations: int, cautious: Array
) -> _Progress:
    """Rounds of the optimiser, until the search converges, stops improving or spends its budget.

    If `cautious`, the first round limits every parameter to short steps.
    """
    xp = loss.engine.arrays

    def one_round(progress: _Progress) -> _Progress:
        previous, before, last, rounds, _ = progress
        is_short = cautious & (rounds == 0)
        max_steps = xp.where(is_short, _SHORT_STEP, xp.where(loss.has_edges, _MAX_STEP, xp.inf))
        measure = probe_curvature if loss.is_large else measure_hessian
        found, scale = measure(
            loss, last.best, (previous, before), max_steps.astype(last.best.dtype)
        )
        arrived = (scale.distance <= _goal(loss, found.point)) & scale.is_maximum & ~is_short
        gaining = found.value < previous.value - 10 * la.epsilon(found.point) * xp.abs(found.value)
        if loss.is_by_quadrature:
            gaining = (found.value < previous.value - 1e-3) | (scale.distance < before.distance / 2)
        going = ~arrived & gaining & (rounds < _MAX_ROUNDS) & (last.evaluations < max_evaluations)
        going &= found.value > loss.lowest
        budget = xp.where(going, max_evaluations - last.evaluations, 0)
        result = search.run(loss, found, scale, last.memory, budget)
        result = result._replace(evaluations=result.evaluations + last.evaluations)
        going &= (result.best != last.best).any() | is_short
        return _Progress(found, scale, result, rounds + 1, going)

    return loss.engine.loop(lambda progress: progress.going, one_round, start)


def _unmeasured(xp: Any, point: Array, value: Array, square: Array, extra: Any) -> Hessian:
    """A placeholder with the shapes of a `Hessian`, for the start of a loop."""
    flags = xp.zeros(len(point), bool), xp.asarray(False)
    return Hessian(point, value, point, square, xp.zeros_like(point), extra, *flags)


def has_arrived(loss: Loss, scale: Metric) -> Bool[Array, ""]:
    return scale.is_maximum & (scale.distance <= _tolerance(loss, scale.distance))


class _Attempts(NamedTuple):
    """The best result so far, and the first point and `number` of the next attempt."""

    found: Hessian
    scale: Metric
    evaluations: Int[Array, ""]
    first: Float[Array, " k"]
    number: Int[Array, ""]
    going: Bool[Array, ""]


def _restart_inside(loss: Loss, found: Hessian) -> tuple[Array, Bool[Array, ""]]:
    """The point with each parameter that ran to zero set far above its start, and whether any did.

    A shock of size zero is often a local maximum, while at the better maximum other shocks are
    smaller. No derivative at the edge shows that, and only a search from the other side does.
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
    """The Hessian at the best point, its metric, and how many gradients the optimiser took.

    Attempt 0 starts at `first`. If its long steps end on a plateau or a ridge, attempt 1 starts
    again with short ones. If a parameter ran to zero, attempt 2 may begin at `_restart_inside`.
    Only BFGS retries. `blank_extra` has the shape of the third result of `loss.evaluate`.
    """
    engine, xp = loss.engine, loss.engine.arrays
    if not len(first):
        value, _, extra = loss.evaluate(first)
        found, yes = _unmeasured(xp, first, value, xp.diag(first), extra), xp.asarray(True)
        return found, Metric(found.hessian, first, first.sum(), yes, ~yes), engine.count()
    zero = xp.zeros((), first.dtype)
    square = xp.eye(0 if loss.is_large else len(first), dtype=first.dtype)
    no = xp.asarray(False)
    unseen = _unmeasured(xp, first, zero + xp.inf, square, blank_extra)
    spectrum = None if loss.is_large else (first, square, first)
    blank = Metric(zero if loss.is_large else square, first, zero, no, unseen.at_wall, spectrum)

    def attempt(state: _Attempts) -> _Attempts:
        own = _Round(state.first, state.evaluations, search.start(state.first))
        start = _Progress(unseen, blank, own, engine.count(), ~no)
        found, scale, last, _, _ = _descend(loss, start, search, max_evaluations, state.number > 0)
        # A gain within the quadrature's error is no reason to give up the simpler model, which has
        # the parameter on its edge.
        margin = xp.where(state.number == 2, _ROUGHNESS if loss.is_by_quadrature else 1e-3, 1e-3)
        is_better = (state.number == 0) | (found.value < state.found.value - margin)
        found, scale = engine.select(is_better, (found, scale), state[:2])

        may_retry = xp.isfinite(found.value) & (found.value > loss.lowest)
        may_retry &= isinstance(search, Bfgs) & (last.evaluations < max_evaluations)
        is_stuck = ~has_arrived(loss, scale) | scale.flat.any() | (found.widths == 0).any()
        going, following = (state.number == 0) & is_stuck & may_retry, first
        count = state.number + engine.select(going | (state.number > 0), 1, 2)
        if loss.looks_inside and loss.has_edges.any() and not loss.is_large:
            inside, is_found = _restart_inside(loss, found)
            is_found &= may_retry & (count == 2)
            going, following = going | is_found, engine.select(is_found, inside, first)
        return _Attempts(found, scale, last.evaluations, following, count.astype(np.int32), going)

    start = _Attempts(unseen, blank, engine.count(), first, engine.count(), ~no)
    return engine.loop(lambda state: state.going, attempt, start)[:3]
