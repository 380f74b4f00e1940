"""The outer search. Rounds of a library's optimiser alternate with a look at the exact Hessian.

The Hessian rescales the next round, so that the parameters' units do not matter, and it decides
convergence, so that no optimiser's own stopping rule is trusted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, Int

from bellmanjax._backend import lapack
from bellmanjax._estimation.curvature import Loss, Metric, Survey, metric, survey
from bellmanjax._numerics import linalg as la
from bellmanjax._tracing.keys import Keyed
from bellmanjax._tracing.traced import trace

_MAX_ROUNDS = 40
_MAX_LEAP = 3.0
_MEMORY = 20
_BFGS_ROUND = 100
_OPTAX_ROUND = 500

Observer = Callable[[Array], None]


def _goal(like: Array) -> float:
    """The squared distance from the top, in standard errors, at which a search stops."""
    return max(1e-8, 1e3 * la.epsilon(like))


def tolerance(like: Array) -> float:
    """The squared distance that still counts as converged when the search can get no closer."""
    return max(1e-4, 1e5 * la.epsilon(like))


def _target(scale: Metric) -> Array:
    """Where a round stops: well inside the goal, and always nearer than it began."""
    return jnp.minimum(_goal(scale.distance) / 100, scale.distance / 1000)


class _Descent(NamedTuple):
    w: Float[Array, " k"]
    value: Float[Array, ""]
    direction: Float[Array, " k"]
    distance: Float[Array, ""]
    length: Float[Array, ""]
    state: Any


class _Round(NamedTuple):
    best: Float[Array, " k"]
    evaluations: Int[Array, ""]
    memory: Any


class _Bfgs:
    def __init__(self, loss: Loss, has_edges: np.ndarray, observe: Observer) -> None:
        self._loss, self._has_edges, self._observe = loss, has_edges, observe

    def start(self, point: Array) -> None:
        return None

    def run(self, found: Survey, scale: Metric, memory: None, budget: Array) -> _Round:
        # The coordinates `w` are whitened, so the identity is already a good inverse Hessian.
        solver = optax.scale_by_lbfgs(_MEMORY, scale_init_precond=False)
        origin, eps = jnp.zeros_like(found.point), la.epsilon(found.point)

        def locate(w: Array) -> Array:
            return found.point + la.matvec(scale.whitening, w)

        def head_on(w: Array, value: Array, gradient: Array, state: Any) -> _Descent:
            # A step that shows no positive curvature must not enter the memory.
            bends = la.dot(w - state.params, gradient - state.updates) > 0
            state = la.select(bends, state, state._replace(params=w, updates=gradient))
            direction, state = solver.update(gradient, state, w)
            # A long leap on a log scale can land on a plateau from which no slope leads back.
            leap = jnp.where(self._has_edges, jnp.abs(la.matvec(scale.whitening, direction)), 0)
            length = _MAX_LEAP / jnp.maximum(jnp.max(leap), _MAX_LEAP)
            return _Descent(w, value, -direction, la.dot(gradient, direction), length, state)

        def step(search: tuple[_Descent, Array]) -> tuple[_Descent, Array]:
            old, count = search
            w = lapack.unfused(old.w + old.length * old.direction)
            value, gradient = jax.value_and_grad(lambda w: self._loss(locate(w))[0])(w)
            promised, gained = old.length * old.distance, old.value - value
            accepted = (gained >= 1e-4 * promised) & jnp.all(jnp.isfinite(gradient))
            parabola = jnp.nan_to_num(promised / (promised - gained) / 2)
            shorter = old._replace(length=old.length * jnp.clip(parabola, 0.1, 0.5))
            new = la.select(accepted, head_on(w, value, gradient, old.state), shorter)
            self._observe(new.value)
            return new, count + 1

        def unfinished(search: tuple[_Descent, Array]) -> Array:
            descent, count = search
            # Once the promised gain is lost in rounding, shorter steps cannot show it either.
            visible = descent.length * descent.distance > eps * jnp.abs(descent.value)
            return (
                (descent.distance > _target(scale))
                & visible
                & (count < jnp.minimum(budget, _BFGS_ROUND))
            )

        gradient = la.matvec(scale.whitening.T, found.gradient)
        first = head_on(origin, found.value, gradient, solver.init(origin))
        last, count = lax.while_loop(unfinished, step, (first, jnp.int32(0)))
        return _Round(locate(last.w), count, None)


class _Optax:
    def __init__(self, loss: Loss, optimizer: Any, count: Array, observe: Observer) -> None:
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._count, self._observe = count, observe
        self._mean_loss = lambda point: loss(point)[0] / count

    def start(self, point: Array) -> tuple[Array, Any]:
        return point, self._optimizer.init(point)

    def run(self, found: Survey, scale: Metric, memory: Any, budget: Array) -> _Round:
        def step(search: tuple[Any, ...]) -> tuple[Any, ...]:
            (point, state), best, count, _ = search
            value, gradient = jax.value_and_grad(self._mean_loss)(point)
            best = la.select(value <= best[1], (lapack.unfused(point), value), best)
            self._observe(best[1] * self._count)
            updates, state = self._optimizer.update(
                gradient, state, point, value=value, grad=gradient, value_fn=self._mean_loss
            )
            distance = jnp.sum(la.matvec(scale.whitening.T, gradient * self._count) ** 2)
            going = distance > _target(scale)
            return (optax.apply_updates(point, updates), state), best, count + 1, going

        first = (memory, (found.point, found.value / self._count), jnp.int32(0), jnp.array(True))
        memory, (best, _), count, _ = lax.while_loop(
            lambda search: search[3] & (search[2] < jnp.minimum(budget, _OPTAX_ROUND)), step, first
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
    has_edges: np.ndarray,
    optimizer: Any,
    count: Array,
    max_evaluations: int,
    observe: Observer,
    blank_extra: Any,
) -> tuple[Survey, Metric, Int[Array, ""]]:
    """The last survey with its metric, and how many gradients the optimiser took."""
    search: Any = (
        _Bfgs(loss, has_edges, observe)
        if isinstance(optimizer, str)
        else _Optax(loss, optimizer, count, observe)
    )

    def one_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
        previous, _, last, rounds, _ = state
        found = survey(loss, last.best)
        scale = metric(found, has_edges)
        arrived = (scale.distance <= _goal(first)) & scale.is_peak
        gaining = found.value < previous.value - 10 * la.epsilon(first) * jnp.abs(found.value)
        going = ~arrived & gaining & (rounds < _MAX_ROUNDS) & (last.evaluations < max_evaluations)
        budget = jnp.where(going, max_evaluations - last.evaluations, 0)
        result = search.run(found, scale, last.memory, budget)
        result = result._replace(evaluations=result.evaluations + last.evaluations)
        return found, scale, result, rounds + 1, going & jnp.any(result.best != last.best)

    zero, square = jnp.zeros((), first.dtype), la.identity(first)
    unseen = Survey(first, zero + jnp.inf, first, square, blank_extra)
    start = _Round(first, jnp.int32(0), search.start(first))
    state = (unseen, Metric(square, zero, jnp.array(False)), start, jnp.int32(0), jnp.array(True))
    found, scale, last, _, _ = lax.while_loop(lambda s: s[4], one_round, state)
    return found, scale, last.evaluations
