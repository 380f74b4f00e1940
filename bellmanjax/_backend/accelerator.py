"""Code that differs between a CPU and an accelerator."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from bellmanjax._backend.rules import anywhere

State = TypeVar("State")

# Set to 1, before a verb is first called, to take the accelerators' path on a CPU.
SWITCH = "BELLMANJAX_ACCELERATOR"
# An accelerator's turns of a search. A scalar's cost no launch, and a wide start needs many.
_TURNS, _SCALAR_TURNS = 12, 24
# The most members that an accelerator takes in one chunk, and the most blocks of a series.
MOST_AT_ONCE = 2**16


def _is_forced() -> bool:
    return os.environ.get(SWITCH) == "1"


def is_accelerator(device: Any) -> bool:
    return _is_forced() or device.platform != "cpu"


def on_accelerator() -> bool:
    """Whether the default device is one."""
    return is_accelerator(jax.local_devices()[0])


def by_platform(cpu: Callable[[], Any], elsewhere: Callable[[], Any]) -> Any:
    return elsewhere() if _is_forced() else lax.platform_dependent(cpu=cpu, default=elsewhere)


def search_loop(
    unfinished: Callable[[State], Any],
    turn: Callable[[State], State],
    state: State,
    most: int | None = None,
    is_scalar: bool = False,
) -> State:
    """`lax.while_loop` of at `most` turns. Every search should loop through this.

    An accelerator would send the condition to the host at each turn, so it takes a fixed number of
    turns, in which a finished search stays put. It also launches each turn of a loop from the host,
    so a scalar's turns are written out. A test counts the kernels and the waits.
    """

    def masked(loop: tuple[Any, State]) -> tuple[Any, State]:
        (count, old), going = loop, unfinished(loop[1])
        return count + 1, jax.tree.map(lambda a, b: jnp.where(going, a, b), turn(old), old)

    def goes_on(loop: tuple[Any, State]) -> Any:
        needed = anywhere(unfinished(loop[1]))
        needed = needed if most is None else needed & (loop[0] < most)
        return by_platform(lambda: needed, lambda: loop[0] < min(_TURNS, most or _TURNS))

    if is_scalar and on_accelerator():
        turns = min(_SCALAR_TURNS, most or _SCALAR_TURNS)
        return lax.fori_loop(0, turns, lambda _, old: masked((0, old))[1], state, unroll=True)
    return lax.while_loop(goes_on, masked, (jnp.int32(0), state))[1]
