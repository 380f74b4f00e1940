"""Observations and their inputs, checked against each other."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, UInt32

from bellmanjax._backend.memory import MOST_ROWS
from bellmanjax._backend.modules import Private
from bellmanjax._data.arrays import PLAIN, as_floats
from bellmanjax._data.categories import coded_input, coded_y, with_dummies
from bellmanjax._data.labels import Labels
from bellmanjax._data.seasons import check_seasons
from bellmanjax._data.tables import (
    Table,
    by_name,
    looks_like_time,
    read_row,
    read_table,
    refuse_time_columns,
    row_labels,
)
from bellmanjax._data.timeline import as_times, only_numbers_rows

_NONE = Labels()


class Series(NamedTuple):
    """`idle` marks the rows that only pad it."""

    y: Float[Array, "n *p"]
    inputs: PyTree[Array]
    idle: Bool[Array, " n"] | None = None


class Keys(Private):
    """PRNG keys among the inputs travel as their bits, which NumPy can pad, slice and store."""

    bits: UInt32[Array, "..."]
    kind: str = eqx.field(static=True)


def _as_bits(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return Keys(jax.random.key_data(leaf), str(jax.random.key_impl(leaf)))
    return leaf


def with_keys(tree: Any) -> Any:
    """As the user's functions get it."""
    is_keys = lambda node: isinstance(node, Keys)  # noqa: E731
    if not any(map(is_keys, jax.tree.leaves(tree, is_keys))):
        return tree
    wrapped = lambda x: jax.random.wrap_key_data(x.bits, impl=x.kind) if is_keys(x) else x  # noqa: E731
    return jax.tree.map(wrapped, tree, is_leaf=is_keys)


def is_table_of_numbers(node: Any) -> bool:
    """Lists of numbers are arrays to the user, though JAX sees them as trees."""
    return isinstance(node, list | tuple) and all(
        item is None or np.isscalar(item) or (isinstance(item, list) and is_table_of_numbers(item))
        for item in node
    )


def input_name(path: Any) -> str:
    return "inputs" + jax.tree_util.keystr(path)


def _read_inputs(
    inputs: Any, length: int | None, index: Any, model: Any, known: Labels, insist: bool
) -> tuple[PyTree[Array], dict[str, Any]]:
    names = dict(known.inputs)

    def read(path: Any, leaf: Any) -> Any:
        name = input_name(path)
        if isinstance(keys := _as_bits(leaf), Keys):
            # One key for all steps has no time axis, though its bits have an axis.
            read(path, np.empty(leaf.shape))
            return keys
        leaf, has_categories = coded_input(leaf, name, names, model, length is None)
        table = (read_row if length is None else read_table)(leaf, name)
        array, own, columns = by_name(table, names.get(name), name, insist)
        if columns is not None:
            names[name] = columns
        if has_categories:
            array = with_dummies(array, name, columns, names)
        if length is not None and array.shape[:1] != (length,):
            found = f"{len(array)} rows" if array.ndim else "no time axis"
            raise ValueError(
                f"{name} has {found}, but there are {length} time steps. Give it one row per step; "
                "a constant belongs in the model instead."
            )
        if index is not None and own is not None:
            _check_aligned(own, index, name)
        is_long = isinstance(array, np.ndarray) and array.dtype in (np.int64, np.uint64)
        # JAX would wrap these around in 32 bits.
        return array.astype(float) if is_long and np.abs(array).max(initial=0) >= 2**31 else array

    return jax.tree_util.tree_map_with_path(read, inputs, is_leaf=is_table_of_numbers), names


def _check_aligned(own: Any, index: Any, name: str) -> None:
    if own.equals(index):
        return
    own, index = (as_times(x, name) if x.dtype.kind == "O" else x for x in (own, index))
    if rows := [t for t, label in enumerate(own) if label != index[t]]:
        raise ValueError(
            f"The index of {name} differs from y's: row {rows[0]} is {own[rows[0]]!r} where "
            f"{index[rows[0]]!r} is expected. Pass the rows of the same times, or a plain array."
        )


def _known(model: Any, state: Any) -> tuple[Labels, bool]:
    """A state insists on its names. A fitted model may serve other data too, so it does not."""
    own = getattr(state, "_labels", None)
    return own or getattr(model, "_labels", None) or _NONE, own is not None


def read_inputs(
    inputs: Any, length: int | None, model: Any = None, state: Any = None
) -> PyTree[Array]:
    """Arrays with `length` rows, or one step's slice if `length` is None."""
    return _read_inputs(inputs, length, None, model, *_known(model, state))[0]


def read_future(
    inputs: Any, steps: int, index: Any, model: Any, state: Any
) -> tuple[PyTree[Array], Labels | None]:
    """The inputs of a forecast, and its labels."""
    known, insist = _known(model, state)
    leaves = jax.tree.leaves(inputs, is_leaf=is_table_of_numbers)
    indexes = [own for leaf in leaves if (own := row_labels(leaf)) is not None]
    indexes = [own for own in indexes if not only_numbers_rows(own)]
    if index is None and indexes and known.calendar is None and looks_like_time(indexes[0]):
        index = indexes[0] if len(indexes[0]) == steps else None
    labels = known.ahead(index, steps, model)
    due = labels.index if indexes and (index is not None or labels.calendar) else None
    return _read_inputs(inputs, steps, due, model, known, insist)[0], _if_any(labels)


def _if_any(labels: Labels) -> Labels | None:
    return (
        labels if labels.index is not None or labels.columns is not None or labels.inputs else None
    )


def _read(
    y: Any, inputs: Any, model: Any, state: Any, is_row: bool
) -> tuple[Series, Labels | None]:
    known, insist = _known(model, state)
    if (tuple(getattr(y, "shape", ()))[:1]) > (MOST_ROWS,):
        raise ValueError(
            f"y has {len(y):,} rows, but the limit is {MOST_ROWS:,}. Filter it in pieces."
        )
    if inputs is None and isinstance(y, PLAIN) and known is _NONE:
        values = as_floats(y, "y")
        return Series(values if is_row else _over_time(Table(values), known).values, None), None
    known = dataclasses.replace(known, inputs=dict(known.inputs))
    y = coded_y(y, known.inputs, model, is_row)
    table = read_row(y, "y") if is_row else _over_time(read_table(y, "y"), known)
    length = None if is_row else len(table.values)
    values, index, columns = by_name(table, known.columns, "y", insist)
    labels = known.then(index, length or 1, inputs is not None, model)
    check_seasons(labels, model)
    inputs, names = _read_inputs(inputs, length, index, model, known, insist)
    columns = known.columns if columns is None and insist else columns
    labels = dataclasses.replace(labels, columns=columns, inputs=names)
    return Series(as_floats(values, "y"), inputs), _if_any(labels)


def _over_time(table: Table, known: Labels) -> Table:
    if table.values.ndim == 0:
        raise ValueError(
            "y is a single number, but time must be its first axis. Pass [y], or use bj.update."
        )
    if table.values.size == 0:
        shape = table.values.shape
        raise ValueError(f"y is empty: its shape is {shape}. Pass at least one observation.")
    if known.columns is None:
        refuse_time_columns(table)
    return table


def read_series(
    y: Any, inputs: Any, model: Any = None, state: Any = None
) -> tuple[Series, Labels | None]:
    """Columns are matched by name to those that the `model` or the `state` has seen."""
    return _read(y, inputs, model, state, is_row=False)


def read_step(y: Any, inputs: Any, model: Any, state: Any) -> tuple[Series, Labels | None]:
    """`read_series` for one step, without a time axis."""
    return _read(y, inputs, model, state, is_row=True)
