"""Lists, masked arrays and tables as numeric arrays, with NaN for what is missing."""

import datetime
import decimal
import numbers
import re
import sys
from typing import Any

import jax
import jax.numpy as jnp
import narwhals.stable.v1 as nw
import numpy as np

from bellmanjax._backend.jaxprs import is_traced

PLAIN = (np.ndarray, np.generic, jax.Array, list, tuple, float, int)
NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*")


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def position(name: str, index: Any) -> str:
    """An element's name in messages, such as `y[3, 1]`."""
    return f"{name}[{', '.join(str(int(i)) for i in index)}]" if len(index) else name


def as_numbers(value: Any, name: str) -> Any:
    """A real array. JAX arrays stay on their device, and integers stay integers."""
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if not isinstance(value, jax.Array):
        value = _to_numpy(value, name)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Pass real numbers, with each part as a column.")
    return value


def as_floats(value: Any, name: str) -> Any:
    """A floating-point array, in single precision only if it came that way."""
    array = as_numbers(value, name)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(float)
    return array.astype(np.float32) if array.dtype.itemsize < 4 else array


def _to_numpy(value: Any, name: str) -> np.ndarray:
    if isinstance(value, PLAIN):
        return _of_array(value, name)
    if not is_pandas(value):
        value = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(value, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy table. Compute it first, as with {name}.collect().")
    if isinstance(value, nw.DataFrame):
        array = _of_columns([(key, value[key]) for key in value.columns], len(value), name)
    elif is_pandas(value) and value.ndim == 2 and not _is_all_numpy(value):
        array = _of_columns(list(value.items()), len(value), name)
    else:
        array = _of_column(value, name)
    # Libraries choose different widths for the same whole numbers, and narrow ones wrap around.
    is_narrow = array.dtype.kind in "iu" and array.dtype.itemsize < 8
    is_table = is_pandas(value) or isinstance(value, nw.DataFrame | nw.Series)
    return array.astype(np.int64) if is_narrow and is_table else array


def _is_all_numpy(frame: Any) -> bool:
    return all(isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in frame.dtypes)


def _of_columns(columns: list[tuple[Any, Any]], length: int, name: str) -> np.ndarray:
    """One by one, since a library that seeks a common type turns gaps and durations to numbers."""
    arrays = [_of_column(column, f"{name}[{key!r}]") for key, column in columns]
    if nested := [key for (key, _), array in zip(columns, arrays, strict=True) if array.ndim > 1]:
        raise TypeError(f"{name}[{nested[0]!r}] has several numbers in a row. Give each a column.")
    return np.stack(arrays, axis=1) if arrays else np.empty((length, 0))


def _of_column(column: Any, name: str) -> np.ndarray:
    if isinstance(column, nw.Series):
        gaps = column.null_count()
        # polars would choose single precision for these.
        if gaps == len(column) and column.dtype != nw.Float32:
            return np.full(gaps, np.nan)
        if column.dtype.is_integer() and (gaps or column.dtype in (nw.Int128, nw.UInt128)):
            column = column.cast(nw.Float64)
        column = column.to_numpy()
    return _of_array(column, name)


def _holds_times(name: str) -> TypeError:
    return TypeError(
        f"{name} holds dates or durations. Dates that label the rows belong in the index of a "
        "table. Convert durations to numbers: a column with .dt.total_seconds(), an array with "
        "/ np.timedelta64(1, 's'). From other dates, subtract an origin first."
    )


def _of_array(value: Any, name: str) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind not in "mM":
        hidden = np.ma.getmaskarray(value)
        if value.dtype.kind in "biuf":
            return np.where(hidden, np.nan, value.data) if hidden.any() else value.data
        value = np.where(hidden, np.asarray(None), value.data.astype(object))
    if isinstance(value, list | tuple) and any(map(_may_hide_gaps, value)):
        value = [_to_numpy(row, name) for row in value]
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"The rows of {name} differ in length. Pad the short ones with NaN."
        ) from None
    if array.dtype.kind in "biufc":
        return array.astype(
            np.float64 if array.dtype == np.longdouble else array.dtype.type, copy=False
        )
    if array.dtype.kind in "mM":
        raise _holds_times(name)
    elements = np.asarray(value, dtype=object)
    result = np.empty(elements.shape)
    # One stray cell makes a reader of files leave a whole column as text, so that cell is named.
    for index, element in np.ndenumerate(elements):
        if isinstance(element, str) and not NUMBER.fullmatch(element):
            _to_float(element, name, index)
    for index, element in np.ndenumerate(elements):
        result[index] = _to_float(element, name, index)
    return result


def _may_hide_gaps(row: Any) -> bool:
    return isinstance(row, np.ma.MaskedArray) or (
        not isinstance(row, PLAIN) and hasattr(row, "to_numpy") and hasattr(row, "__len__")
    )


def _to_float(element: Any, name: str, index: tuple[int, ...]) -> float:
    pandas = sys.modules.get("pandas")
    if element is None or element is np.ma.masked or (pandas is not None and element is pandas.NA):
        return np.nan
    if isinstance(element, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        raise _holds_times(name)
    is_array = isinstance(element, jax.Array | np.ndarray) and element.ndim == 0
    if is_array or isinstance(element, numbers.Real | decimal.Decimal | np.bool_):
        return float(element)
    raise TypeError(
        f"{position(name, index)} is {element!r:.60}, which is not a number. "
        "Pass numbers, with NaN or None for what is missing."
    )
