"""Columns of categories: codes for y, and for a regression a column of zeros and ones for each.

A column's categories are kept among the names of a `Labels`' inputs, so later data are matched to
them by name. Under the key of `_WITH_BASELINE`, the first has no column of its own.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import narwhals.stable.v1 as nw
import numpy as np
from jaxtyping import Float

from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._data.arrays import NUMBER, PLAIN, is_pandas
from bellmanjax._data.needs import needs_of
from bellmanjax._data.tables import is_date_text, is_xarray, require_pandas

_WITH_BASELINE, _ALL = "categories of {}", "all categories of {}"
_EXPANDED = "regressors of {}"
Seen = dict[str, Any]


def categories_of(label: str, known: Seen) -> Any:
    return known.get(_WITH_BASELINE.format(label), known.get(_ALL.format(label)))


def regressors_of(name: str, known: Seen) -> Any:
    """The names of an input's columns as the model gets them, if they have any."""
    return known.get(_EXPANDED.format(name), known.get(name))


def _listed(column: Any) -> Any:
    return column.to_list() if isinstance(column, nw.Series) else column


def _as_categorical(column: Any, reads_words: bool) -> Any:
    """A column that is declared to hold categories, or holds only words, in pandas' form."""
    if not isinstance(column, nw.Series) and not is_pandas(column):
        return None
    pandas, kind = require_pandas(), column.dtype
    if isinstance(kind, pandas.CategoricalDtype):
        return pandas.Categorical(column)
    if isinstance(kind, nw.Enum | nw.Categorical):
        order = column.cat.get_categories().to_list() if kind == nw.Enum else None
        return pandas.Categorical(column.to_list(), order)
    if reads_words and (kind == nw.String if isinstance(column, nw.Series) else kind.kind in "OU"):
        found = pandas.Categorical(_listed(column))
        return found if _are_words(found.categories) else None
    return None


def _are_words(labels: Any) -> bool:
    """A number or a date among them shows a column with a stray cell, or one that is no data."""
    is_word = (isinstance(x, str) and not (NUMBER.fullmatch(x) or is_date_text(x)) for x in labels)
    return len(labels) > 0 and all(is_word)


def _codes(column: Any, categories: Any, label: str) -> Float[np.ndarray, "*n"]:
    pandas, values = require_pandas(), np.asarray(_listed(column), object)
    codes, is_gap = categories.get_indexer(values.ravel()), pandas.isna(values.ravel())
    if len(unseen := values.ravel()[(codes < 0) & ~is_gap]):
        raise ValueError(
            f"{label} holds the category {unseen[0]!r}, which the earlier data never had, so "
            f"nothing is known of it. They had {categories.tolist()!r:.200}."
        )
    return np.where(is_gap, np.nan, codes).reshape(values.shape)


def _recoded(value: Any, name: str, code: Callable[[Any, str], Any], is_row: bool) -> Any:
    """`value`, with `code(column, label)` in place of each column for which that is not None."""
    if is_row and is_pandas(value) and value.ndim == 1 and value.index.inferred_type == "string":
        value = value.to_frame().T.infer_objects()
    if is_xarray(value) or (isinstance(value, PLAIN) and np.ndim(value) > 1 - is_row):
        return value
    if is_pandas(value) and value.ndim == 2:
        value = value.copy(deep=False)
        for j, (key, column) in enumerate(list(value.items())):
            if (codes := code(column, f"{name}[{key!r}]")) is not None:
                value.isetitem(j, codes)
        return value
    own = value if is_pandas(value) else nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(own, nw.DataFrame):
        for key in own.columns:
            if (codes := code(own[key], f"{name}[{key!r}]")) is not None:
                own = own.with_columns(nw.new_series(key, codes, backend=own.implementation))
        return own.to_native()
    if (codes := code(own, name)) is None:
        return value
    return require_pandas().Series(codes, value.index) if is_pandas(value) else codes


def coded_y(y: Any, known: Seen, model: Any, is_row: bool) -> Any:
    """y with codes for categories in words. Their names are added to `known`."""
    if isinstance(y, PLAIN) and not known:
        return y

    def code(column: Any, label: str) -> Any:
        if (categories := categories_of(label, known)) is not None:
            # Codes are taken as they are, as when a fit filters its own data again.
            is_coded = isinstance(column, PLAIN) and jnp.issubdtype(_type_of(column), np.number)
            return None if is_coded else _codes(column, categories, label)
        found = _as_categorical(column, reads_words=False)
        if found is None or not _are_words(found.categories):
            return None
        if not needs_of(model).takes_categories:
            return None
        known[_ALL.format(label)] = found.categories
        return _codes(found, found.categories, label)

    return _recoded(y, "y", code, is_row)


def _type_of(values: Any) -> Any:
    return values.dtype if hasattr(values, "dtype") else np.asarray(values).dtype


def coded_input(value: Any, name: str, known: Seen, model: Any, is_row: bool) -> tuple[Any, bool]:
    """A regression's input with codes for its categories, which are added to `known`.

    It also gives whether there were any.
    """
    is_new, coded = not (name in known or _EXPANDED.format(name) in known), []
    if is_new and (isinstance(value, PLAIN) or name not in needs_of(model).regressors):
        return value, False
    if not is_new and (_EXPANDED.format(name) not in known or is_traced(value)):
        return value, False

    def code(column: Any, label: str) -> Any:
        if is_new and (found := _as_categorical(column, reads_words=True)) is not None:
            # One set of effects can stand in for a constant. A second would repeat it.
            has_constant = any(key.startswith(_ALL.format("inputs")) for key in known)
            key = _WITH_BASELINE if has_constant or needs_of(model).has_constant else _ALL
            known[key.format(label)] = found.remove_unused_categories().categories
        if (categories := categories_of(label, known)) is None:
            return None
        coded.append(label)
        return _codes(column, categories, label)

    return _recoded(value, name, code, is_row), bool(coded)


def with_dummies(array: Any, name: str, columns: Any, known: Seen) -> Float[np.ndarray, "*n k"]:
    """The result of `coded_input` as an array, with a column for each category."""
    keys = [name.removeprefix("inputs").strip("[']")] if columns is None else list(columns)
    array, parts, names = array[..., None] if columns is None else array, [], []
    for j, key in enumerate(keys):
        label, own = name if columns is None else f"{name}[{key!r}]", array[..., j, None]
        if (categories := categories_of(label, known)) is None:
            parts.append(own)
            names.append(key)
            continue
        first = int(_WITH_BASELINE.format(label) in known)
        parts.append(np.where(np.isnan(own), np.nan, own == np.arange(first, len(categories))))
        names += [f"{key}={x}".removeprefix("=") for x in categories[first:]]
    known[_EXPANDED.format(name)] = names
    return np.concatenate(parts, axis=-1)
