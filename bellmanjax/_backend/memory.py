"""Refusing results that could never be stored."""

import math
import os
from typing import Any

import jax
import jax.numpy as jnp

# Limits on what a verb is asked for, far above any use.
MOST_ROWS, MOST_STATES, MOST_STEPS_AHEAD, MOST_DRAWS = 10**8, 10**4, 10**6, 10**7


def available_bytes() -> float:
    """The bytes that the default device has in all."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit:
        return float(limit)
    try:
        physical = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError):
        return math.inf
    # A cap such as `ulimit -v`. The module exists wherever `sysconf` does.
    import resource

    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        physical = min(physical, cap)
    try:
        with open("/sys/fs/cgroup/memory.max", encoding="ascii") as container:
            return min(physical, float(container.read()))
    except (OSError, ValueError):
        return physical


def check_room(numbers: int, dtype: Any, what: str, remedy: str) -> None:
    """Refuse at once a result that could never be stored."""
    needed, available = numbers * jnp.dtype(dtype).itemsize, available_bytes()
    if needed > available:
        raise ValueError(
            f"Storing {what} would need {needed / 2**30:,.1f} GiB of memory, but there are only "
            f"{available / 2**30:,.1f} GiB. {remedy}"
        )
