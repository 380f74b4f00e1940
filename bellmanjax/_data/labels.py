"""Dates and column names.

They are attached to a result outside its pytree, so that new dates never cause a compilation.
"""

import copy
import dataclasses
import operator
from typing import Any, ClassVar, TypeVar

import numpy as np

from bellmanjax._backend.modules import Public
from bellmanjax._data import timeline
from bellmanjax._data.calendars import Calendar
from bellmanjax._data.needs import needs_of
from bellmanjax._data.tables import plain_index, require_pandas

# Enough dates to tell one calendar from another.
_REMEMBERED = 64


@dataclasses.dataclass(frozen=True)
class Labels:
    """A pandas index with its calendar, and the names of y's columns and of each table of inputs.

    Any may be absent. `earlier` holds the last labels before the index.
    """

    index: Any = None
    calendar: Calendar | None = None
    columns: Any = None
    inputs: dict[str, Any] = dataclasses.field(default_factory=dict)
    earlier: Any = None

    @property
    def names(self) -> "Labels":
        """The names of the columns and inputs, without any times."""
        return Labels(columns=self.columns, inputs=self.inputs)

    @property
    def recent(self) -> Any:
        """The latest labels of the rows, reaching back into `earlier` if the index is short."""
        if self.index is None:
            return None
        last = self.index[-_REMEMBERED:]
        return last if self.earlier is None else timeline.joined(self.earlier, last)[-_REMEMBERED:]

    def then(self, index: Any, count: int, has_inputs: bool = False, model: Any = None) -> "Labels":
        """The labels of `count` more rows, which may bring an `index` of their own."""
        recent, calendar = self.recent, self.calendar
        if index is None or (calendar is not None and timeline.only_numbers_rows(index)):
            if calendar is None:
                return self.names
            if index is None or recent.dtype.kind not in "iuf":
                return dataclasses.replace(
                    self, index=calendar.after(recent, count), earlier=recent
                )
            recent = None
        spacing = needs_of(model).spacing if has_inputs else "even"
        index, unparsed = timeline.as_times(index, "y", spacing == "free"), index
        given = timeline.Given(has_inputs, index.dtype != unparsed.dtype, spacing)
        if recent is None:
            calendar = timeline.calendar_of(index, given)
        else:
            calendar = timeline.continued(recent, calendar, index, given)
            recent = recent if timeline.are_alike(recent, index) and recent[-1] < index[0] else None
        return dataclasses.replace(self, index=index, calendar=calendar, earlier=recent)

    def ahead(self, index: Any, count: int, model: Any = None) -> "Labels":
        """The labels of a forecast: the given ones, the calendar's, or plain horizons."""
        if index is not None:
            is_free = needs_of(model).spacing == "free"
            index = timeline.as_times(plain_index(index), "index", is_free)
            if len(index) != count:
                raise ValueError(f"index has {len(index)} labels, but there are {count} steps.")
            is_dated = self.index is not None and index.dtype.kind not in "iuf"
            is_early = operator.lt if is_free else operator.le
            if (
                is_dated
                and timeline.are_alike(self.index, index)
                and is_early(index[0], self.index[-1])
            ):
                raise ValueError(
                    f"index starts at {index[0]}, but the data end at {self.index[-1]}."
                )
        elif self.calendar is not None:
            return self.then(None, count)
        elif self.index is not None:
            index = require_pandas().RangeIndex(1, count + 1, name="horizon")
        return dataclasses.replace(self.names, index=index)


class Labelled(Public):
    """A module that may carry `_labels`, which are no field and so no part of its pytree."""

    _labels: ClassVar[Labels | None] = None


Result = TypeVar("Result")


def with_names(model: Result, labels: Labels | None) -> Result:
    """A copy of `model` that carries the names of its data's columns and inputs."""
    if labels is not None:
        model = copy.copy(model)
        object.__setattr__(model, "_labels", labels.names)
    return model


def attach(result: Result, labels: Labels | None) -> Result:
    """Give `labels` to a fresh result and to the parts it holds."""
    if labels is not None and isinstance(result, Labelled):
        object.__setattr__(result, "_labels", labels)
        for field in dataclasses.fields(result):
            attach(getattr(result, field.name), labels)
    return result


def to_frame(quantities: dict[str, Any], labels: Labels | None) -> Any:
    """One column per quantity over time; a second level of columns if any is a vector."""
    pandas = require_pandas()
    index, names = (None, None) if labels is None else (labels.index, labels.columns)
    arrays = {name: np.asarray(values) for name, values in quantities.items()}
    if any(array.ndim not in (1, 2) for array in arrays.values()):
        raise ValueError("to_frame() takes the result for one series over time, not a batch.")
    if all(array.ndim == 1 for array in arrays.values()):
        return pandas.DataFrame(arrays, index=index)

    def frame_of(array: np.ndarray) -> Any:
        if array.ndim == 1:
            return pandas.DataFrame({"": array}, index=index)
        fits = names is not None and len(names) == array.shape[1]
        return pandas.DataFrame(array, index=index, columns=names if fits else None)

    return pandas.concat({name: frame_of(array) for name, array in arrays.items()}, axis=1)
