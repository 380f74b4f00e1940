"""Loops over time."""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from bellmanjax._tracing.staging import stage

Body = Callable[[Any, Any], tuple[Any, Any]]


def scan(body: Body, carry: Any, rows: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, with the work that is the same at every step done once, beforehand."""
    staged = stage(body, carry, jax.tree.map(lambda leaf: leaf[0], rows))
    return lax.scan(lambda state, row: staged(state, row), carry, rows, reverse=reverse)


def checkpointed_scan(body: Body, carry: Any, rows: Any) -> tuple[Any, Any]:
    """`scan` whose gradient stores about 2√n steps, and computes each step twice."""
    length = len(jax.tree.leaves(rows)[0])
    block = math.isqrt(length - 1) + 1
    # The last block repeats the last row, and its extra steps change nothing.
    times = jnp.arange(-(-length // block) * block).reshape(-1, block)

    def guarded(state: Any, t: jax.Array) -> tuple[Any, Any]:
        row = jax.tree.map(lambda leaf: leaf[jnp.minimum(t, length - 1)], rows)
        following, output = body(state, row)
        return jax.tree.map(lambda a, b: jnp.where(t < length, a, b), following, state), output

    staged = stage(guarded, carry, times[0, 0])
    run_block = jax.checkpoint(
        lambda state, ts: lax.scan(lambda s, t: staged(s, t), state, ts), prevent_cse=False
    )
    carry, outputs = lax.scan(run_block, carry, times)
    return carry, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:length], outputs)


def _memory() -> float:
    """The bytes that the default device has in all."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit:
        return float(limit)
    try:
        physical = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError):
        return math.inf
    try:
        with open("/sys/fs/cgroup/memory.max", encoding="ascii") as container:
            return min(physical, float(container.read()))
    except (OSError, ValueError):
        return physical


def check_room(numbers: int, dtype: Any, what: str, remedy: str) -> None:
    """Refuse at once a result that could never be stored."""
    needed, available = numbers * jnp.dtype(dtype).itemsize, _memory()
    if needed > available:
        raise ValueError(
            f"Storing {what} would need {needed / 2**30:,.1f} GiB of memory, but there are only "
            f"{available / 2**30:,.1f} GiB. {remedy}"
        )
