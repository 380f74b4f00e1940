"""Several series that share parameters, as one padded array."""

from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._data.arrays import as_floats
from bellmanjax._data.labels import Labels
from bellmanjax._data.needs import needs_of
from bellmanjax._data.series import Series, is_table_of_numbers, read_inputs, read_series
from bellmanjax._data.tables import is_frame, is_xarray, with_time_at


def _read_stacked(y: Any, inputs: Any, model: Any) -> tuple[Series, Labels | None]:
    tree: Any
    leaves, tree = jax.tree.flatten((y, inputs), is_table_of_numbers)
    leaves = [with_time_at(1, leaf) if is_xarray(leaf) else leaf for leaf in leaves]
    y, inputs = tree.unflatten([leaf.values if is_xarray(leaf) else leaf for leaf in leaves])
    array = as_floats(y, "y")
    if array.ndim < 2 or array.size == 0:
        raise ValueError(f"A panel needs y of shape (series, time, ...), not {array.shape}.")
    inputs = read_inputs(inputs, None)
    if any(leaf.shape[:2] != array.shape[:2] for leaf in jax.tree.leaves(inputs)):
        raise ValueError(f"A panel's inputs must start with y's two axes, {array.shape[:2]}.")
    if not (labelled := [leaf for leaf in leaves if is_xarray(leaf)]):
        return Series(array, inputs), None
    series = [leaf.indexes[leaf.dims[0]] for leaf in labelled if leaf.dims[0] in leaf.indexes]
    if not all(own.equals(series[0]) for own in series):
        raise ValueError("y and the inputs list different series. Match them with reindex_like(y).")
    # All the series have the first one's dates and columns.
    first_y, first_inputs = tree.unflatten([leaf[0] for leaf in leaves])
    labels = read_series(first_y, first_inputs, model)[1]
    return Series(array, inputs), labels and labels.names


def read_panel(y: Any, inputs: Any, model: Any) -> tuple[Series, Labels | None]:
    """Series along the first axis. A list may hold series of unequal length."""
    if is_frame(y):
        raise TypeError(
            "A panel has one series per item, not per column. Pass [y[name] for name in names], "
            "with the names of the columns that hold the series."
        )
    if not isinstance(y, list | tuple):
        return _read_stacked(y, inputs, model)
    if inputs is None:
        inputs = [None] * len(y)
    if not y or not isinstance(inputs, list | tuple) or len(inputs) != len(y):
        raise ValueError("A panel needs a list of series, and any inputs as a list of that length.")
    first, labels = read_series(y[0], inputs[0], model)
    # The series may each have names of their own, but the same names must mean the same columns.
    named = SimpleNamespace(_needs=needs_of(model), _labels=labels and labels.names)
    members = [
        first,
        *(read_series(*pair, named)[0] for pair in zip(y[1:], inputs[1:], strict=True)),
    ]
    if len({member.y.shape[1:] for member in members}) > 1:
        raise ValueError("The series of a panel may differ in length, but not in their columns.")
    if (
        len({(jax.tree.structure(m), *(x.shape[1:] for x in jax.tree.leaves(m))) for m in members})
        > 1
    ):
        raise ValueError("The series of a panel must all have the same inputs, of the same width.")
    length = max(len(member.y) for member in members)
    arrays: Any = jnp if is_traced(members) else np

    def pad(leaf: Any, **how: Any) -> Any:
        return arrays.pad(leaf, [(0, length - len(leaf))] + [(0, 0)] * (leaf.ndim - 1), **how)

    def padded(member: Series) -> Series:
        repeated = jax.tree.map(lambda leaf: pad(leaf, mode="edge"), member.inputs)
        return Series(pad(member.y, constant_values=np.nan), repeated)

    return jax.tree.map(
        lambda *leaves: arrays.stack(leaves), *map(padded, members)
    ), labels and labels.names
