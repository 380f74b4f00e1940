"""Small work on results runs in NumPy, since JAX would compile each operation for each shape."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bellmanjax._backend.jaxprs import is_traced


def _is_on_host(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array):
        return True
    device, *others = leaf.devices()
    return device.platform == "cpu" and not others


def on_host(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(xp, *arguments)` as JAX arrays. `xp` is NumPy if they are in the host's memory."""
    if is_traced(arguments) or not all(map(_is_on_host, jax.tree.leaves(arguments))):
        return function(jnp, *arguments)
    viewed = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, arguments)
    # As in JAX, an undefined result is NaN and gives no warning.
    with np.errstate(all="ignore"), jax.debug_nans(False):
        return jax.device_put(function(np, *viewed))


def nanmean(values: Any, axis: int | None = None) -> Any:
    """Unlike NumPy's, it gives no warning where all values are NaN."""
    xp = namespace(values)
    return xp.nansum(values, axis) / (~xp.isnan(values)).sum(axis).astype(values.dtype)


def nanstd(values: Any) -> Any:
    return nanmean((values - nanmean(values)) ** 2) ** 0.5


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any of the values is traced, else NumPy."""
    return jnp if is_traced(values) else np


def known(value: Any) -> Any:
    """`value` as a float array, which is NumPy's unless it is traced."""
    return namespace(value).asarray(value, float)
