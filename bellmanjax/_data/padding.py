"""Rounding a series' length up, so that nearby lengths share compiled code.

The extra rows are marked idle, and the loop discards their steps. They go in front, where they
affect neither the last state nor the smoother. They repeat the first step, so their derivatives are
finite wherever its are: its inputs are copied here, and its y by `data_rows`. Under an exact
diffuse start their y stays missing, because to resolve a diffuse direction is slow.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from bellmanjax._backend.host import on_host
from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._data.series import Series

# Beyond this many covariance entries a run outlasts its compilation, and copies cost memory.
_MOST_ENTRIES = 10**7
_longest = contextvars.ContextVar("longest", default=0)


@contextlib.contextmanager
def sharing_code_up_to(length: int) -> Iterator[None]:
    """Pad every shorter series as one of this length."""
    token = _longest.set(length)
    try:
        yield
    finally:
        _longest.reset(token)


def _rounded_up(length: int, states: int) -> int:
    """The padded length. Small states are cheap, so their lengths are rounded more coarsely."""
    # The last term lets a long series grow by less than an eighth.
    stride = max(8, 128 // states, 2 ** length.bit_length() // 16)
    return -(-length // stride) * stride


def padded(series: Series, states: int, *arguments: Any) -> Series:
    """The series with idle rows in front, unless it is too large or the call is being traced.

    `arguments` are the call's other arguments, any of which may be a tracer.
    """
    longest = longest_shared(series)
    if longest * states**2 > _MOST_ENTRIES or is_staged(series, arguments):
        return series
    return padded_to(series, _rounded_up(longest, states))


def padded_to(series: Series, length: int) -> Series:
    extra = length - len(series.y)

    def repeated(leaf: Any) -> Any:
        rows = np.asarray(leaf)
        return np.concatenate([np.repeat(rows[:1], extra, axis=0), rows])

    y, inputs = jax.tree.map(repeated, (series.y, series.inputs))
    y[:extra] = np.nan
    idle: Any = np.arange(len(y)) < extra
    return Series(y, inputs, idle)


def lengthened(series: Series, length: int) -> Series:
    """With missing rows at the end, for a method that knows no idle ones. They add no term."""
    rows = np.minimum(np.arange(length), len(series.y) - 1)
    y, inputs, _ = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], series)
    y[len(series.y) :] = np.nan
    return Series(y, inputs)


def longest_shared(series: Series) -> int:
    """The length of the longest series that is to share this one's compiled code."""
    return max(len(series.y), _longest.get())


def unpadded(steps: Any, series: Series) -> Any:
    """Arrays over time, cut to the rows of the original `series`."""
    length = len(series.y)
    if len(jax.tree.leaves(steps)[0]) == length:
        return steps
    return on_host(lambda _, arrays: jax.tree.map(lambda leaf: leaf[-length:], arrays), steps)
