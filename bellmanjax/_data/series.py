"""Observations and their inputs, checked against each other."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from bellmanjax._data.arrays import as_floats, as_numbers, is_pandas
from bellmanjax._data.labels import Labels, read_labels


class Series(NamedTuple):
    """`idle` marks the rows that only pad it."""

    y: Float[Array, "n *p"]
    inputs: PyTree[Array]
    idle: Bool[Array, " n"] | None = None


def _is_table(node: Any) -> bool:
    """Lists of numbers are arrays to the user, though JAX sees them as trees."""
    return isinstance(node, list | tuple) and all(
        item is None or np.isscalar(item) or (isinstance(item, list) and _is_table(item))
        for item in node
    )


def input_name(path: Any) -> str:
    return "inputs" + jax.tree_util.keystr(path)


def read_inputs(inputs: Any, length: int | None, index: Any = None) -> PyTree[Array]:
    """Arrays with `length` rows, or one step's slice if `length` is None."""

    def read(path: Any, leaf: Any) -> Any:
        name = input_name(path)
        array = as_numbers(leaf, name)
        if length is not None and array.shape[:1] != (length,):
            found = f"{len(array)} rows" if array.ndim else "no time axis"
            raise ValueError(
                f"{name} has {found}, but there are {length} time steps. Give it one row per step; "
                "a constant belongs in the model instead."
            )
        if index is not None and is_pandas(leaf) and not leaf.index.equals(index):
            row = next((t for t in range(len(index)) if leaf.index[t] != index[t]), 0)
            raise ValueError(
                f"The index of {name} differs from y's: row {row} is {leaf.index[row]!r} where "
                f"{index[row]!r} is expected. Align them with reindex, or pass a plain array."
            )
        wraps = array.dtype.kind in "iu" and isinstance(array, np.ndarray) and array.size > 0
        # JAX would wrap these around in 32 bits.
        return array.astype(float) if wraps and np.abs(array).max() >= 2**31 else array

    return jax.tree_util.tree_map_with_path(read, inputs, is_leaf=_is_table)


def read_series(y: Any, inputs: Any) -> tuple[Series, Labels | None]:
    array = as_floats(y, "y")
    if array.ndim == 0:
        raise ValueError(
            "y is a single number, but time must be its first axis. Pass [y], or use bj.update."
        )
    if array.size == 0:
        raise ValueError(f"y is empty: its shape is {array.shape}. Pass at least one observation.")
    labels = read_labels(y, inputs is not None) if is_pandas(y) else None
    return Series(array, read_inputs(inputs, len(array), y.index if labels else None)), labels
