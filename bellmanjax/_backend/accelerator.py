"""Code that differs between a CPU and an accelerator."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

State = TypeVar("State")

# Set to 1, before a verb is first called, to take the accelerators' path on a CPU.
SWITCH = "BELLMANJAX_ACCELERATOR"
_TURNS = 12


def _is_forced() -> bool:
    return os.environ.get(SWITCH) == "1"


def is_accelerator(device: Any) -> bool:
    return _is_forced() or device.platform != "cpu"


def by_platform(cpu: Callable[[], Any], elsewhere: Callable[[], Any]) -> Any:
    return elsewhere() if _is_forced() else lax.platform_dependent(cpu=cpu, default=elsewhere)


def fixed_turns(
    unfinished: Callable[[State], Any], turn: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop` cut short, without the test that would send a GPU back to the host."""

    def masked(state: State, _: None) -> tuple[State, None]:
        going = unfinished(state)
        return jax.tree.map(lambda new, old: jnp.where(going, new, old), turn(state), state), None

    return lax.scan(masked, state, length=_TURNS)[0]
