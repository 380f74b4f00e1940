"""A long table, a list or an array as series by key."""

import collections
import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import narwhals.stable.v1 as nw
import numpy as np

from bellmanjax._backend.caller import collecting
from bellmanjax._backend.stacks import take
from bellmanjax._data.arrays import as_floats, is_pandas
from bellmanjax._data.labels import Labelled, Labels, attach
from bellmanjax._data.needs import needs_of
from bellmanjax._data.seasons import check_seasons
from bellmanjax._data.series import is_table_of_numbers, read_inputs, read_series
from bellmanjax._data.tables import (
    is_frame,
    is_xarray,
    plain_index,
    require_pandas,
    with_time_at,
    without_empty_rows,
)
from bellmanjax._data.timeline import as_dates, is_iso_text, is_ordered_kind


@dataclasses.dataclass
class Member:
    """A series with a `fault` has no fit. A `caution` is what reading it warned of."""

    series: Any = None
    labels: Labels | None = None
    fault: str = ""
    caution: str = ""

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        with collecting() as caught:
            try:
                yield
            except (TypeError, ValueError) as error:
                self.fault = str(error)
        self.caution = self.caution or next(map(str, caught), "")


class Names(NamedTuple):
    """The columns of a long table."""

    by: Any
    time: Any
    y: Any
    inputs: Any


def _flat(names: Any) -> list[Any]:
    if isinstance(names, Mapping):
        return [name for value in names.values() for name in _flat(value)]
    return [] if names is None else list(names) if isinstance(names, list) else [names]


def _with_columns(table: Any, wanted: list[Any]) -> Any:
    if is_pandas(table):
        levels = [name for name in table.index.names if name in wanted and name not in table]
        table = (table.reset_index(levels) if levels else table).reset_index(drop=True)
    else:
        table = nw.from_native(table, eager_only=True)
    if absent := [name for name in wanted if name not in table.columns]:
        raise ValueError(f"The table has no column {absent[0]!r}. It has {list(table.columns)}.")
    # A spreadsheet often saves wholly empty rows.
    if is_pandas(table):
        table = table.dropna(how="all").reset_index(drop=True)
    elif len(table) and all(table[name].null_count() for name in table.columns):
        table = without_empty_rows(table)
    if not len(table):
        raise ValueError("The table has no rows.")
    return table


def _columns(table: Any, names: Any) -> Any:
    if isinstance(names, Mapping):
        return {key: _columns(table, value) for key, value in names.items()}
    return None if names is None else table[names] if is_pandas(table) else table[names].to_native()


def _coded(table: Any, name: Any) -> tuple[np.ndarray, Any]:
    """Each row's place among the column's sorted values, or -1 for a gap; and those values."""
    column = table[name] if is_pandas(table) else table[name].to_list()
    codes, values = require_pandas().Index(column, tupleize_cols=False).factorize()
    values = plain_index(values).rename(name)
    try:
        order = values.argsort()
    except TypeError:
        raise TypeError(f"The column {name!r} mixes values that cannot be sorted.") from None
    return np.append(np.argsort(order), -1)[codes], values[order]


def _times(table: Any, name: Any) -> tuple[np.ndarray, Any]:
    codes, values = _coded(table, name)
    # Text sorts as dates do only if it begins with the year, so other text is left to be refused.
    if values.inferred_type != "string" or is_iso_text(values):
        parsed = as_dates(values, f"The column {name!r}")
        order = parsed.argsort()
        codes, values = np.append(np.argsort(order), -1)[codes], parsed[order]
    if not is_ordered_kind(values):
        raise TypeError(
            f"The column {name!r} must hold dates or numbers, so that the rows can be put in "
            f"order, but holds {values[:1].tolist()}. Convert it, as with pd.to_datetime."
        )
    return codes, values


def _dated(names: Labels, times: Any, codes: np.ndarray, has_inputs: bool, model: Any) -> Member:
    """The remedies for one series' index do not suit a long table."""
    member, repeated = Member(), codes[1:][codes[1:] == codes[:-1]]
    if codes[0] < 0:
        return Member(fault=f"A row has no {times.name!r}. Fill it in, or drop the row.")
    if len(repeated) and not (has_inputs and needs_of(model).spacing == "free"):
        return Member(fault=f"Several rows have the time {times[repeated[0]]}. Keep one.")
    with member.listening():
        member.labels = names.then(times[codes], len(codes), has_inputs, model)
    remedy = (
        "Add a row for each time that is missing, with NaN for y. If the rows are meant to be "
        "consecutive, number them and pass that column as time."
    )
    member.fault, member.caution = (
        re.sub(r"(?<=time step\. ).*", remedy, text)
        .replace("y's index", "It")
        .replace("y.index", "...")
        for text in (member.fault, member.caution)
    )
    if not member.fault:
        with member.listening():
            check_seasons(member.labels, model)
    return member


def split(table: Any, names: Names) -> tuple[Any, dict[Any, tuple[np.ndarray, np.ndarray]], Any]:
    """The table; for each key, in order, its rows and their places in time; and the times."""
    table = _with_columns(table, [name for part in names for name in _flat(part)])
    keys, (places, times) = [_coded(table, by) for by in _flat(names.by)], _times(table, names.time)
    if gaps := [values.name for codes, values in keys if (codes < 0).any()]:
        raise ValueError(f"The column {gaps[0]!r} has gaps, but each row must name its series.")
    codes = np.stack([codes for codes, _ in keys])
    order = np.lexsort((places, *codes[::-1]))
    groups = np.split(order, np.flatnonzero(np.diff(codes[:, order]).any(axis=0)) + 1)
    firsts = [rows[0] for rows in groups]
    parts = [values[codes[firsts]].tolist() for codes, values in keys]
    found = zip(*parts, strict=True) if isinstance(names.by, list) else parts[0]
    return (
        table,
        {key: (rows, places[rows]) for key, rows in zip(found, groups, strict=True)},
        times,
    )


def read_future(table: Any, names: Names, labels: Labels) -> dict[Any, tuple[Any, Any]]:
    """Each key's future inputs, and their times."""
    if not is_frame(table):
        raise TypeError("inputs must be a long table, with the columns that named the series.")
    table, groups, times = split(table, names._replace(y=None))
    state = attach(Labelled(), Labels(inputs=labels.inputs))
    whole = read_inputs(_columns(table, names.inputs), len(table), state=state)
    whole = jax.device_get(whole)
    return {key: (take(whole, rows), times[at]) for key, (rows, at) in groups.items() if at[0] >= 0}


def _read_long(table: Any, names: Names, model: Any) -> dict[Any, Member]:
    table, groups, times = split(table, names)
    whole, labels = read_series(_columns(table, names.y), _columns(table, names.inputs), model)
    whole, known, members = jax.device_get(whole), {}, {}
    for key, (rows, places) in groups.items():
        if (span := places.tobytes()) not in known:
            known[span] = _dated(
                (labels or Labels()).names, times, places, names.inputs is not None, model
            )
        members[key] = dataclasses.replace(known[span], series=take(whole, rows))
    return members


def one_each(values: Any, count: int, name: str) -> list[Any]:
    """A list has an item for each series. Anything else has them along its arrays' first axis."""
    if values is None:
        return [None] * count
    is_list = isinstance(values, list)
    leaves = [values] if is_list else jax.tree.leaves(values, is_table_of_numbers)
    if any(is_frame(x) or not hasattr(x, "__len__") or len(x) != count for x in leaves):
        raise ValueError(f"{name} must be a list with an item for each of the {count} series.")
    pick = lambda j: jax.tree.map(lambda x: x[j], values, is_leaf=is_table_of_numbers)  # noqa: E731
    return values if is_list else [pick(j) for j in range(count)]


def _read_listed(table: Any, inputs: Any, model: Any) -> dict[Any, Member]:
    if not isinstance(table, list | tuple):
        table = with_time_at(1, table) if is_xarray(table) else np.asarray(as_floats(table, "y"))
        if table.ndim < 2:
            raise ValueError(f"The array must have the shape (series, time), not {table.shape}.")
    if not len(table):
        raise ValueError("There are no series to fit.")
    members = {}
    for key, pair in enumerate(zip(table, one_each(inputs, len(table), "inputs"), strict=True)):
        members[key] = member = Member()
        with member.listening():
            series, member.labels = read_series(*pair, model)
            member.series = jax.tree.map(np.array, series)
    return members


def form_of(tree: Any, leading: int = 0) -> Any:
    return jax.tree.structure(tree), *(np.shape(x)[leading:] for x in jax.tree.leaves(tree))


def keep_alike(members: list[Member], forms: list[Any], fault: str) -> None:
    usual = collections.Counter(forms).most_common(1)
    for member, form in zip(members, forms, strict=True):
        member.fault = "" if form == usual[0][0] else fault


def observations_in(table: Any, y: Any) -> Any:
    """The columns `y` of a long table, or else all that was given."""
    return (
        _columns(_with_columns(table, _flat(y)), y) if y is not None and is_frame(table) else table
    )


def read_members(table: Any, names: Names, model: Any) -> dict[Any, Member]:
    given = [name is not None for name in names[:3]]
    if is_frame(table) and not is_xarray(table):
        if not all(given):
            raise TypeError(
                "A table must be long, with by=, time= and y= naming its columns. For one with a "
                "column for each series, pass [table[name] for name in names]."
            )
        return _read_long(table, names, model)
    if any(given):
        raise TypeError(
            f"by, time and y name the columns of a table, but this is a {type(table).__name__}. "
            "Leave them out for a list or an array, and collect a lazy table first."
        )
    members = _read_listed(table, names.inputs, model)
    sound = [member for member in members.values() if not member.fault]
    forms = [form_of(member.series, 1) for member in sound]
    keep_alike(sound, forms, "Its columns or inputs differ from those of the other series.")
    return members
