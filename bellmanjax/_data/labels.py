"""Dates and column names. They ride beside a result, outside its pytree, and never reach `jit`."""

import dataclasses
import warnings
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import numpy as np


@dataclasses.dataclass(frozen=True)
class Labels:
    """A pandas index with its step (None if it has none), and the names of y's columns."""

    index: Any
    step: Any = None
    columns: Any = None

    def following(self, count: int) -> "Labels":
        """The labels of the next `count` steps; plain horizons if there is no calendar."""
        pandas = require_pandas()
        last, name = self.index[-1], self.index.name
        if self.step is None:
            index = pandas.RangeIndex(1, count + 1, name="horizon")
        elif isinstance(self.index, pandas.DatetimeIndex):
            index = pandas.date_range(last, periods=count + 1, freq=self.step, name=name)[1:]
        else:
            index = pandas.Index([last + self.step * k for k in range(1, count + 1)], name=name)
        return dataclasses.replace(self, index=index)


def check_continues(earlier: Labels | None, later: Labels | None) -> None:
    """A resumed filter must not close up a gap either."""
    if earlier is None or later is None or earlier.step is None:
        return
    expected, found = earlier.following(1).index[0], later.index[0]
    # An index that starts again from zero only numbers the rows.
    if found != expected and not (later.index.dtype.kind in "iu" and found == 0):
        raise ValueError(
            f"state ends at {earlier.index[-1]}, so y must start at {expected}, but it starts at "
            f"{found}. Add the missing rows as NaN, or pass y.to_numpy()."
        )


class Labelled(eqx.Module):
    _labels: ClassVar[Labels | None] = None


Result = TypeVar("Result")


def attach(result: Result, labels: Labels | None) -> Result:
    """Give `labels` to a fresh result and to the parts it holds."""
    if labels is not None and isinstance(result, Labelled):
        object.__setattr__(result, "_labels", labels)
        for field in dataclasses.fields(result):
            attach(getattr(result, field.name), labels)
    return result


def require_pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("Tables need pandas: install bellmanjax's `pandas` extra.") from error
    return pandas


def to_frame(quantities: dict[str, Any], labels: Labels | None) -> Any:
    """One column per quantity over time; a second level of columns if any is a vector."""
    pandas = require_pandas()
    index, names = (None, None) if labels is None else (labels.index, labels.columns)
    arrays = {name: np.asarray(values) for name, values in quantities.items()}
    if any(array.ndim not in (1, 2) for array in arrays.values()):
        raise ValueError("to_frame() takes the result for one series over time, not a batch.")
    if all(array.ndim == 1 for array in arrays.values()):
        return pandas.DataFrame(arrays, index=index)

    def block(array: np.ndarray) -> Any:
        if array.ndim == 1:
            return pandas.DataFrame({"": array}, index=index)
        fits = names is not None and len(names) == array.shape[1]
        return pandas.DataFrame(array, index=index, columns=names if fits else None)

    return pandas.concat({name: block(array) for name, array in arrays.items()}, axis=1)


def read_labels(y: Any, has_inputs: bool) -> Labels:
    """The labels of a Series or DataFrame, once its index has passed as a time axis."""
    pandas = require_pandas()
    index = y.index
    if index.inferred_type == "date":
        index = pandas.DatetimeIndex(index)
    elif index.inferred_type == "string" and index.str.match(r"\d{4}-\d\d").all():
        index = _parse_dates(index)
    columns = getattr(y, "columns", None)
    if isinstance(index, pandas.MultiIndex):
        raise ValueError(
            "y has a MultiIndex, so its rows may belong to several series. Give it one row per "
            "time, for example with y.unstack()."
        )
    if index.dtype.kind not in "iufmM" and not isinstance(index, pandas.PeriodIndex):
        return Labels(index, None, columns)
    _check_order(index)
    return Labels(index, _find_step(index, has_inputs), columns)


def _parse_dates(index: Any) -> Any:
    try:
        return require_pandas().to_datetime(index, format="ISO8601")
    except ValueError:
        return index


def _check_order(index: Any) -> None:
    if index.hasnans:
        row = int(np.argmax(index.isna()))
        raise ValueError(f"y's index has no date in row {row}. Give that row its date or drop it.")
    if not index.is_unique:
        raise ValueError(
            f"y's index repeats {index[index.duplicated()][0]}. Combine the repeated rows, for "
            "example with y.groupby(level=0).sum()."
        )
    if not index.is_monotonic_increasing:
        row = int(np.argmax(index[1:] < index[:-1])) + 1
        raise ValueError(
            f"y's index is not sorted: {index[row]} follows {index[row - 1]}. Use y.sort_index()."
        )


def _find_step(index: Any, has_inputs: bool) -> Any:
    """The index's regular step. Gaps raise; uneven spacing that may be meant only warns."""
    pandas = require_pandas()
    if isinstance(index, pandas.DatetimeIndex):
        with warnings.catch_warnings():
            # pandas warns that it will return an offset in place of a string; either serves.
            warnings.filterwarnings("ignore", message=".*infer_freq")
            step = index.freq or (pandas.infer_freq(index) if len(index) > 2 else None)
        if step is not None or len(index) < 2:
            return step
        candidates = _calendars(index)
    elif len(index) < 2:
        return None if index.dtype.kind in "fm" else 1
    else:
        ticks = index.asi8 if isinstance(index, pandas.PeriodIndex) else index.to_numpy()
        spacing = np.diff(ticks)
        step = spacing.min()
        if np.allclose(spacing / step, 1, rtol=1e-6):
            return step // index.freq.n if isinstance(index, pandas.PeriodIndex) else step
        row = int(np.argmax(spacing / step > 1 + 1e-6))
        regular = np.allclose(spacing / step, np.round(spacing / step), rtol=1e-6)
        _report_gap(index, row, regular and not has_inputs, "y.reindex(...)")
        return None

    for step in candidates:
        skipped = np.asarray(index[:-1] + step != index[1:])
        if not skipped.any():
            return step
        if skipped.mean() <= 0.5:
            # Days missing from a working week are usually holidays, when no time passes.
            strict = step.freqstr != "B" and not has_inputs
            _report_gap(index, int(np.argmax(skipped)), strict, f"y.asfreq({step.freqstr!r})")
            return step
    _report_gap(index, int(np.argmax(np.diff(index.to_numpy()))), False, "y.resample(...)")
    return None


def _calendars(index: Any) -> list[Any]:
    """Steps that could have generated the dates, the likeliest first."""
    pandas = require_pandas()
    offsets = pandas.offsets
    shortest = (index[1:] - index[:-1]).min()
    months = int(np.diff(index.year * 12 + index.month).min())
    found = []
    if months and index.is_month_start.all():
        found.append(offsets.MonthBegin(months))
    elif months and index.is_month_end.all():
        found.append(offsets.MonthEnd(months))
    elif months:
        found.append(offsets.DateOffset(months=months))
    spans_weekend = (np.diff(index.day_of_week) < 0).any()
    if shortest == pandas.Timedelta(days=1) and (index.day_of_week < 5).all() and spans_weekend:
        found.append(offsets.BusinessDay())
    return [*found, pandas.tseries.frequencies.to_offset(shortest)]


def _report_gap(index: Any, row: int, strict: bool, remedy: str) -> None:
    message = (
        f"y's index has a gap between {index[row]} and {index[row + 1]}, but each row counts as "
        f"one time step. Use {remedy} to mark the gaps as missing, or y.to_numpy() if the rows "
        "are meant to be consecutive."
    )
    if strict:
        raise ValueError(message)
    warnings.warn(message, stacklevel=6)
