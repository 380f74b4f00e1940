"""Lists, masked arrays and pandas objects as numeric arrays, with NaN for what is missing."""

import decimal
import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bellmanjax._backend.jaxprs import is_traced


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
    if isinstance(value, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(value)
        if value.dtype.kind in "biuf":
            return np.where(hidden, np.nan, value.data) if hidden.any() else value.data
        value = np.where(hidden, np.asarray(None), value.data.astype(object))
    if isinstance(value, list | tuple) and any(isinstance(v, np.ma.MaskedArray) for v in value):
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
        raise TypeError(
            f"{name} holds dates or durations. Dates that label the rows belong in the index of a "
            "table; convert any others to numbers, such as days."
        )
    elements = np.asarray(value, dtype=object)
    result = np.empty(elements.shape)
    for index, element in np.ndenumerate(elements):
        result[index] = _to_float(element, name, index)
    return result


def _to_float(element: Any, name: str, index: tuple[int, ...]) -> float:
    pandas = sys.modules.get("pandas")
    if element is None or element is np.ma.masked or (pandas is not None and element is pandas.NA):
        return np.nan
    is_array = isinstance(element, jax.Array | np.ndarray) and element.ndim == 0
    if is_array or isinstance(element, numbers.Real | decimal.Decimal | np.bool_):
        return float(element)
    raise TypeError(
        f"{position(name, index)} is {element!r:.60}, which is not a number. "
        "Pass numbers, with NaN or None for what is missing."
    )
