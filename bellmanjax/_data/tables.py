"""Labelled data from any library, as numbers beside their row labels and column names."""

import datetime
import re
import sys
from typing import Any, NamedTuple

import narwhals.stable.v1 as nw
import numpy as np

from bellmanjax._data.arrays import PLAIN, as_numbers, is_pandas
from bellmanjax._data.climate import is_climate_date

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = re.compile(
    rf"\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d|\d{{4}}[-/ ]?[qmw]?\d{{1,4}}$|(\d{{1,2}}[-/]|q\d\W?)\d{{4}}$"
    rf"|(\d+\W*)?({_MONTHS})[a-z]*\W*\d|\d+\W*({_MONTHS})|(1[6-9]|20)\d\d$",
    re.IGNORECASE,
)
# A month such as 202311, or a day such as 20231130.
DATE_DIGITS = re.compile(r"(1[6-9]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
_TIME = re.compile(
    r"(.*[_ .])?(t|time|timestamp|date|datetime|year|yr|quarter|month|week|day|hour|period|step)s?",
    re.IGNORECASE,
)
# What a table's row numbers are called once they have become a column.
_ROW_NUMBERS = ("index", "Unnamed: 0", "row_nr", "rownames", "")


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
    is_text = is_date_text(value) and not value.isdigit()
    return isinstance(value, kinds) or is_climate_date(value) or is_text


def looks_like_time(labels: Any) -> bool:
    """By their name, or because they run from one date or year to another."""
    ends = [*labels[:1], *labels[-1:]]
    is_dated = len(ends) > 0 and all(_is_date(end) or is_date_text(str(end)) for end in ends)
    return is_dated or bool(_TIME.fullmatch(str(getattr(labels, "name", None))))


def plain_index(index: Any) -> Any:
    """Any labels as a pandas index, without nullable, categorical or Arrow types."""
    pandas = require_pandas()
    if not isinstance(index, pandas.Index):
        labels = index.to_list() if hasattr(index, "to_list") else index
        index = pandas.Index(labels, name=getattr(index, "name", None) or None)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf" and index.dtype.itemsize < 8:
        # Narrow numbers would wrap around, or lose their digits, as the index goes on.
        return index.astype(float if index.dtype.kind == "f" else np.int64)
    is_plain = isinstance(index.dtype, np.dtype | pandas.StringDtype) and index.dtype != object
    if is_plain or type(index) not in (pandas.Index, pandas.CategoricalIndex):
        return index
    labels = np.where(index.isna(), np.nan, index.astype(object)).tolist()
    return pandas.Index(labels, name=index.name, tupleize_cols=False)


def _refuse_dates(first_row: dict[Any, Any], name: str, is_indexed: bool) -> None:
    for column, value in first_row.items():
        is_day = isinstance(value, str) and len(value) == len("YYYYMMDD")
        if not (_is_date(value) or (is_day and DATE_DIGITS.fullmatch(value))):
            continue
        if is_indexed and is_date_text(value):
            dates = f"pd.to_datetime({name}.pop({column!r}), format=...)"
            advice = f"Make it the index, with {name}.index = {dates}."
        elif is_indexed:
            advice = f"Make it the index, with {name}.set_index({column!r}), or drop it."
        elif is_date_text(value):
            advice = "Convert it, as with str.to_date(format): one column of dates is the index."
        else:
            advice = "Only one column of dates can label the rows. Drop the others."
        raise TypeError(f"The column {column!r} of {name} holds dates, such as {value!r}. {advice}")


def _refuse_sideways(index: Any, columns: Any, name: str) -> None:
    if not len(columns) or index.dtype.kind == "M":
        return
    # Numbered rows may well be times, unless there are fewer of them.
    is_doubtful = len(columns) > len(index) or index.inferred_type == "string"
    is_doubtful = is_doubtful and len(columns) > 1 and looks_like_time(columns)
    if (columns.dtype.kind == "M" or is_doubtful) and not looks_like_time(index):
        raise ValueError(
            f"{name} has its dates across, from {columns[0]} to {columns[-1]}, but time must run "
            f"down. Pass {name}.T, or {name}.to_numpy() if its rows are the times."
        )


def refuse_time_columns(table: Table) -> None:
    """Years or step numbers beside the observations would be taken for observations."""
    if table.columns is None or table.values.ndim != 2 or min(table.values.shape) < 2:
        return
    values = table.values.astype(float)
    if len(values := values[~np.isnan(values).all(axis=1)]) < 2:
        return
    steps, ends = np.diff(values, axis=0), values[[0, -1]]
    is_monotone = ((steps >= 0).all(0) | (steps <= 0).all(0)) & (ends[0] != ends[1])
    for j in np.flatnonzero(is_monotone) if len(steps) > 1 else ():
        column, is_even = table.columns[j], np.allclose(steps[:, j], steps[0, j], rtol=0.02, atol=0)
        is_named = _TIME.fullmatch(str(column)) or column in _ROW_NUMBERS
        are_years = is_even and ends[:, j].min() >= 1600 and ends[:, j].max() <= 2200
        if (is_named and is_even) or (len(steps) > 6 and (is_named or are_years)):
            is_digits = all(DATE_DIGITS.fullmatch(f"{end:.0f}") for end in ends[:, j])
            raise ValueError(
                f"The column {column!r} of y looks like time, but every column counts as an "
                f"observation. Drop it, or in pandas make it the index with y.set_index({column!r})"
                ". If it is an observation, pass y.to_numpy()."
                + " Convert dates as digits first, as with cast(str).str.to_date(format)."
                * is_digits
            )


def _of_pandas(value: Any, name: str, is_row: bool) -> Table:
    if (
        not is_row
        and not isinstance(value.index, require_pandas().MultiIndex)
        and value.index.hasnans
    ):
        # A spreadsheet often saves wholly empty rows.
        value = value[value.index.notna() | value.notna().to_numpy().reshape(len(value), -1).any(1)]
        # Their gaps made floats of an index of whole numbers.
        if value.index.dtype.kind == "f" and (value.index % 1 == 0).all():
            value = value.set_axis(value.index.astype(np.int64))
    index, columns = plain_index(value.index), getattr(value, "columns", None)
    if columns is not None and len(value) and any(kind.kind not in "biuf" for kind in value.dtypes):
        _refuse_dates(dict(zip(columns, value.iloc[0], strict=True)), name, True)
    if columns is not None and not is_row:
        _refuse_sideways(index, columns, name)
    return Table(as_numbers(value, name), index, columns)


def without_empty_rows(frame: Any) -> Any:
    return frame.filter(~nw.all_horizontal(nw.all().is_null(), ignore_nulls=False))


def _of_frame(frame: Any, name: str) -> Table:
    # narwhals has no name for Arrow's date64.
    unnamed = [key for key, kind in frame.schema.items() if kind == nw.Unknown]
    dated = [key for key, kind in frame.schema.items() if kind in (nw.Date, nw.Datetime)]
    dated += [key for key in unnamed if frame[key].to_numpy().dtype.kind == "M"]
    index = None
    if len(dated) == 1 and frame[dated[0]].null_count():
        frame = without_empty_rows(frame)
    if len(dated) == 1:
        times = frame[dated[0]]
        index = require_pandas().DatetimeIndex(times.to_numpy(), name=dated[0])
        if zone := getattr(times.dtype, "time_zone", None):
            index = index.tz_localize("UTC").tz_convert(zone)
        frame = frame.drop(dated[0])
    if len(frame):
        _refuse_dates(dict(zip(frame.columns, frame.row(0), strict=True)), name, False)
    return Table(as_numbers(frame.to_native(), name), index, frame.columns)


def is_xarray(value: Any) -> bool:
    """It has no narwhals backend."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray | xarray.Dataset)


def with_time_at(axis: int, value: Any) -> Any:
    """An xarray object whose dimension called time, or else that of dates, is at this `axis`."""
    if hasattr(value, "data_vars") and len(value.dims) != 1:
        value = value.to_dataarray("variable").transpose(..., "variable")
    dims = list(value.dims)
    named = [dim for dim in dims if str(dim).lower() == "time"]
    dated = [dim for dim in dims if any(map(_is_date, value.indexes.get(dim, ())[:1]))]
    if not (times := named or dated) or len(dims) <= axis or dims[axis] in times:
        return value
    dims.remove(times[0])
    return value.transpose(*dims[:axis], times[0], *dims[axis:])


def _of_xarray(value: Any, name: str, is_row: bool) -> Table:
    # A dataset's other coordinates would become columns.
    value = with_time_at(0, value).reset_coords(drop=True)
    if 0 < len(value.dims) <= 2:
        return _of_pandas(value.to_pandas(), name, is_row)
    index = value.indexes.get(value.dims[0]) if value.dims and not is_row else None
    return Table(as_numbers(value.values, name), None if index is None else plain_index(index))


def is_frame(value: Any) -> bool:
    """Whether it is a table of named columns, of any library."""
    if isinstance(value, PLAIN):
        return False
    if is_pandas(value) or is_xarray(value):
        return len(value.dims) == 1 if hasattr(value, "data_vars") else hasattr(value, "iterrows")
    return isinstance(nw.from_native(value, eager_only=True, pass_through=True), nw.DataFrame)


def row_labels(value: Any) -> Any:
    """The index of a pandas or xarray object, whatever its cells hold."""
    if is_pandas(value):
        return plain_index(value.index)
    return read_table(value, "inputs").index if is_xarray(value) else None


def read_table(value: Any, name: str, is_row: bool = False) -> Table:
    if is_xarray(value):
        return _of_xarray(value, name, is_row)
    if is_pandas(value):
        return _of_pandas(value, name, is_row)
    if is_frame(value):
        return _of_frame(nw.from_native(value, eager_only=True), name)
    return Table(as_numbers(value, name))


def _date_of(row: Any) -> Any:
    """As an index. pandas names a row by its date, and xarray leaves it as a coordinate."""
    labels = [getattr(row, "name", None)]
    if is_xarray(row):
        coords = [row.coords["time"]] if "time" in row.coords else row.coords.values()
        labels = [coord.values[()] for coord in coords if not coord.ndim]
    dates = [label for label in labels if _is_date(label)]
    return require_pandas().Index(dates) if len(dates) == 1 else None


def read_row(value: Any, name: str) -> Table:
    """One step's data. A row of a frame has the columns as its index."""
    values, index, columns = read_table(value, name, True)
    is_dated = index is not None and len(index) == 1 and _is_date(index[0])
    if columns is not None and len(values) == 1:
        return Table(values[0], index if is_dated else None, columns)
    date = _date_of(value) if is_pandas(value) or is_xarray(value) else None
    if columns is not None or index is None:
        return Table(values, date if is_xarray(value) else None, columns)
    if is_dated:
        return Table(values, index)
    return Table(values, date, None if isinstance(index, require_pandas().RangeIndex) else index)


def by_name(table: Table, known: Any, name: str, insist: bool = True) -> Table:
    """With its columns in the `known` order. Other names are an error only if we `insist`."""
    if known is None or table.columns is None:
        return table
    # A name that is NaN would differ from itself.
    found, wanted = (
        [None if isinstance(key, float) and key != key else key for key in names]
        for names in (table.columns, known)
    )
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
