"""Where the outer search runs: in NumPy for an ordinary call, or traced for `jit` and `vmap`.

It is written once, against an `Engine`. On the host only the gradient has to be compiled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bellmanjax._backend import lapack

State = TypeVar("State")


class Engine(NamedTuple):
    arrays: Any
    loop: Callable[..., Any]
    eigh: Callable[..., Any]
    # Applied to each point that is evaluated.
    unfused: Callable[..., Any]

    def select(self, condition: Any, if_true: State, if_false: State) -> State:
        if self.arrays is np:
            return if_true if condition else if_false
        return jax.tree.map(lambda a, b: self.arrays.where(condition, a, b), if_true, if_false)

    def rarely(self, condition: Any, compute: Callable[[], State], usual: State) -> State:
        """`compute() if condition else usual`. Only the host saves the work."""
        if self.arrays is np and not condition:
            return usual
        return self.select(condition, compute(), usual)

    def count(self, number: int = 0) -> Any:
        return self.arrays.asarray(number, np.int32)


def _repeat(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    while unfinished(state):
        state = step(state)
    return state


HOST = Engine(np, _repeat, np.linalg.eigh, lambda point: point)
STAGED = Engine(jnp, lax.while_loop, lapack.eigh, lapack.unfused)
