"""Run an ordinary call on double-precision data in float64, although JAX is set to float32.

The call runs under `jax.enable_x64`, which touches this thread alone. Its 64-bit results come back
as NumPy arrays, because outside that context JAX would round them, with a warning, at first use.
"""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._data.arrays import as_floats
from bellmanjax._data.labels import Labelled
from bellmanjax._data.series import is_table_of_numbers
from bellmanjax._data.tables import read_table

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)


def is_double(data: Any) -> bool:
    """Whether any of these arrays or tables holds float64 or whole numbers."""
    for leaf in jax.tree.leaves(data, is_table_of_numbers):
        try:
            is_array = isinstance(leaf, jax.Array)
            values = leaf if is_array else as_floats(read_table(leaf, "y").values, "y")
        except (TypeError, ValueError):
            # These are categories, or the verb itself raises the error.
            return True
        if values.dtype.itemsize > 4 or values.dtype.kind in "biu":
            return True
    return False


def holds_doubles(result: Any) -> bool:
    """Whether a result was computed in float64, which its first array shows."""
    return getattr(next(iter(jax.tree.leaves(result)), None), "dtype", None) == np.float64


def _in_numpy(value: Any) -> Any:
    """A copy of a result with its 64-bit JAX arrays turned into NumPy arrays."""
    if isinstance(value, jax.Array):
        return np.asarray(value) if value.dtype in (np.float64, np.int64) else value
    if isinstance(value, Labelled) or hasattr(type(value), "_is_precise"):
        # Copy by attribute, since `tree.map` would drop what lies outside the pytree, like labels.
        copy = object.__new__(type(value))
        vars(copy).update({name: _in_numpy(part) for name, part in vars(value).items()})
        return copy
    is_own = lambda node: node is not value and isinstance(node, jax.Array | Labelled)  # noqa: E731
    return jax.tree.map(lambda x: _in_numpy(x) if is_own(x) else x, value, is_leaf=is_own)


def in_double(call: Callable[[], Any], is_wanted: Callable[[], bool]) -> Any:
    """`call()`, in float64 if that `is_wanted` and the user has not chosen float32."""
    is_settled = jax.config.jax_enable_x64 or os.environ.get("JAX_ENABLE_X64") == "0"  # type: ignore[attr-defined]
    if is_settled or is_staged() or not is_wanted():
        return call()
    with jax.enable_x64(True):
        return _in_numpy(call())


def precise(is_wanted: Callable[[dict[str, Any]], bool]) -> Callable[[Function], Function]:
    """A decorator that runs a function `in_double`. `is_wanted` gets its arguments by name."""

    def decorate(function: Function) -> Any:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            def wanted() -> bool:
                named = signature.bind(*arguments, **keywords).arguments
                return not is_staged(arguments, keywords) and is_wanted(named)

            return in_double(lambda: function(*arguments, **keywords), wanted)

        return call

    return decorate


def needs_double(y: Any, inputs: Any) -> bool:
    """Whether y `is_double`, or an input is so large that float32 would round whole numbers."""
    for leaf in jax.tree.leaves(inputs, is_table_of_numbers):
        with contextlib.suppress(TypeError, ValueError):
            if np.any(np.abs(np.asarray(read_table(leaf, "inputs").values, float)) > 2**24):
                return True
    return is_double(y)


follows_y = precise(lambda given: needs_double(given["y"], given.get("inputs")))


def with_precise_methods(kind: Class) -> Class:
    """Make a result's public methods and properties run in the precision of its own arrays."""
    own = precise(
        lambda given: holds_doubles(getattr(given["self"], "_sample_of_arrays", given["self"]))
    )
    for name, member in list(vars(kind).items()):
        if name[0] != "_" or name in ("__getitem__", "__repr__", "__str__", "_repr_html_"):
            if isinstance(member, property) and member.fget:
                setattr(kind, name, property(own(member.fget)))
            elif inspect.isfunction(member):
                setattr(kind, name, own(member))
    kind._is_precise = True  # type: ignore[attr-defined]
    return kind
