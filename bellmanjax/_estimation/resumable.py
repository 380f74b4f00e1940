"""An engine whose search stops at each evaluation, and goes on once it is given the answer.

The likelihood is then compiled in one place, and the members of a batch need not wait for one
another at the end of each loop. A turn runs the whole procedure from the top, with each loop's body
once: the loops' states are remembered, and what lies between them is computed again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from bellmanjax._backend import lapack
from bellmanjax._estimation.engine import Engine
from bellmanjax._numerics import linalg as la

# From an engine, and the function that evaluates a point, to a result.
Procedure = Callable[[Engine, Callable[[Array], Any]], Any]
RUNS, IS_ANSWERED, ASKS, IS_DONE = range(4)


class Paused(NamedTuple):
    """All zeros at the start. A slot says whether its place was reached, and what was kept."""

    stage: Int[Array, ""]
    point: Float[Array, " k"]
    slots: list[tuple[Array, Any]] | None
    result: Any


class _Turn:
    def __init__(self, paused: Paused, answer: Any) -> None:
        self._old, self._answer, self._point = paused.slots, answer, paused.point
        self._has_answer, self._asks = paused.stage == IS_ANSWERED, jnp.asarray(False)
        # Whether the procedure has really come as far as the code that is being traced.
        self._is_here = jnp.asarray(True)
        self._new: list[Any] = []

    def _recalled(self, blank: Any) -> tuple[Array, Any]:
        return (jnp.asarray(False), blank) if self._old is None else self._old[len(self._new)]

    def _loop(self, unfinished: Callable[[Any], Array], step: Any, first: Any) -> Any:
        place, is_reached, fresh = len(self._new), self._is_here, (unfinished(first), first)
        has_begun, kept = self._recalled(fresh)
        going, state = la.select(has_begun, kept, fresh)
        self._new.append(None)
        self._is_here = is_reached & going
        following = step(state)
        going, state = la.select(self._is_here, (unfinished(following), following), (going, state))
        # After a whole step, all that is inside it begins anew.
        inner = [(flag & ~self._is_here, value) for flag, value in self._new[place + 1 :]]
        self._new[place:] = [(has_begun | is_reached, (going, state)), *inner]
        self._is_here = is_reached & ~going
        return state

    def _eigh(self, matrix: Array) -> Any:
        is_known, kept = self._recalled((matrix[0], matrix))
        found = la.rarely(self._is_here & ~is_known, lambda: lapack.eigh(matrix), kept)
        self._new.append((is_known | self._is_here, found))
        return found

    def _evaluate(self, point: Array) -> Any:
        is_known, kept = self._recalled(self._answer)
        is_wanted = self._is_here & ~is_known
        takes, asks = is_wanted & self._has_answer, is_wanted & ~self._has_answer
        self._point, self._asks = jnp.where(asks, point, self._point), self._asks | asks
        self._has_answer, self._is_here = self._has_answer & ~takes, self._is_here & ~asks
        self._new.append((is_known | takes, la.select(is_known, kept, self._answer)))
        return self._new[-1][1]

    def take(self, procedure: Procedure) -> Paused:
        result = procedure(Engine(jnp, self._loop, self._eigh, lambda x: x), self._evaluate)
        stage = jnp.where(self._is_here, IS_DONE, jnp.where(self._asks, ASKS, RUNS))
        return Paused(stage.astype(jnp.int32), self._point, self._new, result)


def _outline(procedure: Procedure, point: Array, answer: Any) -> Paused:
    """The shapes of a paused procedure, whose points and answers are like these."""
    start = Paused(jnp.int32(RUNS), point, None, None)
    return jax.eval_shape(lambda: _Turn(start, answer).take(procedure))


def _go_on(procedure: Procedure, paused: Paused, answer: Any) -> Paused:
    """Up to the next question, or to the end."""
    stage = jnp.where(paused.stage == ASKS, jnp.int32(IS_ANSWERED), paused.stage)
    turn = lambda paused: _Turn(paused, answer).take(procedure)  # noqa: E731
    return lax.while_loop(lambda paused: paused.stage < ASKS, turn, paused._replace(stage=stage))


def to_the_end(procedure: Procedure, evaluate: Any, point: Array, blank: Any) -> Any:
    """The procedure's result. It must begin by evaluating, and `blank` is like an answer."""

    def step(state: tuple[Paused, Any]) -> tuple[Paused, Any]:
        paused = _go_on(procedure, *state)
        return paused, evaluate(paused.point)

    start = jax.tree.map(jnp.zeros_like, _outline(procedure, point, blank))
    return lax.while_loop(lambda state: state[0].stage != IS_DONE, step, (start, blank))[0].result
