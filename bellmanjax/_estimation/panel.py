"""Several series that share parameters, as one padded array."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._data.arrays import as_floats, is_pandas
from bellmanjax._data.labels import Labelled, Labels, knowing
from bellmanjax._data.series import Series, read_inputs, read_series


def read_panel(y: Any, inputs: Any) -> tuple[Series, Labels | None]:
    """Series along the first axis. A list may hold series of unequal length."""
    if is_pandas(y):
        raise TypeError(
            "A panel has one series per item, not per column. Pass [y[name] for name in y]."
        )
    if not isinstance(y, list | tuple):
        array = as_floats(y, "y")
        if array.ndim < 2 or array.size == 0:
            raise ValueError(f"A panel needs y of shape (series, time, ...), not {array.shape}.")
        inputs = read_inputs(inputs, None)
        if any(leaf.shape[:2] != array.shape[:2] for leaf in jax.tree.leaves(inputs)):
            raise ValueError(f"A panel's inputs must start with y's two axes, {array.shape[:2]}.")
        return Series(array, inputs), None
    if inputs is None:
        inputs = [None] * len(y)
    if not y or not isinstance(inputs, list | tuple) or len(inputs) != len(y):
        raise ValueError("A panel needs a list of series, and any inputs as a list of that length.")
    first, labels = read_series(y[0], inputs[0])
    # The series may each have names of their own, but the same names must mean the same columns.
    named = knowing(Labelled(), labels)
    members = [
        first,
        *(read_series(*pair, named)[0] for pair in zip(y[1:], inputs[1:], strict=True)),
    ]
    if len({member.y.shape[1:] for member in members}) > 1:
        raise ValueError("The series of a panel may differ in length, but not in their columns.")
    length = max(len(member.y) for member in members)
    arrays: Any = jnp if is_traced(members) else np

    def pad(leaf: Any, **how: Any) -> Any:
        return arrays.pad(leaf, [(0, length - len(leaf))] + [(0, 0)] * (leaf.ndim - 1), **how)

    def padded(member: Series) -> Series:
        repeated = jax.tree.map(lambda leaf: pad(leaf, mode="edge"), member.inputs)
        return Series(pad(member.y, constant_values=np.nan), repeated)

    return jax.tree.map(lambda *leaves: arrays.stack(leaves), *map(padded, members)), named._labels
