"""Labelled data from any library, as numbers beside their row labels and column names."""

import datetime
import re
import sys
from typing import Any, NamedTuple

import jax
import narwhals.stable.v1 as nw
import numpy as np

from bellmanjax._data.arrays import as_numbers, is_pandas

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = re.compile(
    rf"\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d|\d{{4}}[-/ ]?[qmw]?\d{{1,4}}$|(\d{{1,2}}/|q\d\W?)\d{{4}}$"
    rf"|(\d+\W*)?({_MONTHS})[a-z]*\W*\d|\d+\W*({_MONTHS})|(1[6-9]|20)\d\d$",
    re.IGNORECASE,
)


class Table(NamedTuple):
    """`index` is a pandas index. Either kind of label may be None."""

    values: Any
    index: Any = None
    columns: Any = None


def require_pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("Tables need pandas: install bellmanjax's `pandas` extra.") from error
    return pandas


def is_date_text(value: Any) -> bool:
    return isinstance(value, str) and bool(_DATE.match(value.strip()))


def _is_date(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    kinds = (datetime.date, np.datetime64, *([pandas.Period] if pandas else []))
    return isinstance(value, kinds) or (is_date_text(value) and not value.isdigit())


def _refuse_dates(first_row: dict[Any, Any], name: str, is_indexed: bool) -> None:
    for column, value in first_row.items():
        if not (_is_date(value) or (is_date_text(value) and len(value) == len("YYYYMMDD"))):
            continue
        if is_indexed:
            dates = f"pd.to_datetime({name}.pop({column!r}), format=...)"
            advice = (
                f"{name}.index = {dates}"
                if is_date_text(value)
                else f"{name}.set_index({column!r})"
            )
            advice = f"Make it the index, with {advice}."
        else:
            advice = (
                "Convert it to dates, as with str.to_date(format): one such column is the index."
            )
        raise TypeError(f"The column {column!r} of {name} holds dates, such as {value!r}. {advice}")


def _of_pandas(value: Any, name: str) -> Table:
    columns = getattr(value, "columns", None)
    if columns is not None and len(value) and any(kind.kind not in "biuf" for kind in value.dtypes):
        _refuse_dates(dict(zip(columns, value.iloc[0], strict=True)), name, True)
    if columns is not None and columns.dtype.kind == "M" and value.index.dtype.kind != "M":
        raise ValueError(f"{name} has its dates across, but time must run down. Pass {name}.T.")
    return Table(as_numbers(value, name), value.index, columns)


def _of_frame(frame: Any, name: str) -> Table:
    dated = [key for key, kind in frame.schema.items() if kind in (nw.Date, nw.Datetime)]
    index = None
    if len(dated) == 1:
        times = frame[dated[0]]
        index = require_pandas().DatetimeIndex(times.to_list(), name=dated[0])
        frame = frame.drop(dated[0])
    if len(frame):
        _refuse_dates(dict(zip(frame.columns, frame.row(0), strict=True)), name, False)
    return Table(as_numbers(frame.to_numpy(), name), index, frame.columns)


def read_table(value: Any, name: str) -> Table:
    if not isinstance(value, np.ndarray | jax.Array | list | tuple | float | int):
        # xarray has no narwhals backend, but makes its own tables.
        if hasattr(value, "coords") and 0 < len(value.dims) <= 2:
            value = value.to_pandas()
        if is_pandas(value):
            return _of_pandas(value, name)
        frame = nw.from_native(value, eager_only=True, pass_through=True)
        if isinstance(frame, nw.DataFrame):
            return _of_frame(frame, name)
    return Table(as_numbers(value, name))


def read_row(value: Any, name: str) -> Table:
    """One step's data. A row of a frame has the columns as its index, and its date as its name."""
    values, index, columns = read_table(value, name)
    if columns is not None and len(values) == 1:
        is_dated = index is not None and _is_date(index[0])
        return Table(values[0], index if is_dated else None, columns)
    if columns is not None or index is None:
        return Table(values, None, columns)
    if len(index) == 1 and _is_date(index[0]):
        return Table(values, index)
    date = getattr(value, "name", None)
    dates = require_pandas().Index([date]) if _is_date(date) else None
    return Table(values, dates, None if isinstance(index, require_pandas().RangeIndex) else index)


def by_name(table: Table, known: Any, name: str, insist: bool = True) -> Table:
    """With its columns in the `known` order. Other names are an error only if we `insist`."""
    if known is None or table.columns is None:
        return table
    found, wanted = list(table.columns), list(known)
    if found == wanted:
        return table
    if len(found) == len(set(found)) == len(wanted) and set(found) == set(wanted):
        return Table(table.values[..., [found.index(key) for key in wanted]], table.index, known)
    # Columns that are only numbered have no names to match.
    if not insist or list(range(len(wanted))) in (found, wanted):
        return table
    faults = {
        "lacks": [key for key in wanted if key not in found],
        "has the unknown": [key for key in found if key not in wanted],
        "repeats": [key for key in dict.fromkeys(found) if found.count(key) > 1],
    }
    listed = [f"{fault} {', '.join(map(repr, keys))}" for fault, keys in faults.items() if keys]
    raise ValueError(
        f"The columns of {name} are matched by name to the earlier {wanted}, but it "
        f"{' and '.join(listed)}. Select or rename them to match."
    )
