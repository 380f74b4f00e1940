"""An index as a time axis: in order, without gaps, and going on from where a state ended."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from bellmanjax._backend.caller import warn
from bellmanjax._data.calendars import Calendar, Pattern, find_calendar, holds_dates
from bellmanjax._data.climate import is_climate
from bellmanjax._data.needs import Spacing
from bellmanjax._data.tables import DATE_DIGITS, is_date_text, looks_like_time, require_pandas

_VALUES_ALONE = "pass y.to_numpy(), without any column of dates"
# An empty row makes floats of the numbers.
_FROM_DIGITS = "pd.to_datetime(y.index.astype(int).astype(str), format=...)"
_OFFSET = r"(?<=\d)(?<!\d{4}-\d\d)(?<!^\d{4})([+-]\d\d:?\d\d|Z)$"


class Given(NamedTuple):
    """What a gap means, and the advice on it, depend on how the data came."""

    has_inputs: bool
    was_parsed: bool
    spacing: Spacing


def is_ordered_kind(index: Any) -> bool:
    is_periods = isinstance(index, require_pandas().PeriodIndex)
    return index.dtype.kind in "iufm" or is_periods or holds_dates(index)


def only_numbers_rows(index: Any) -> bool:
    """As the index does that a table gets by default."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def as_times(index: Any, name: str, may_repeat: bool = False) -> Any:
    """The index with its dates parsed, once its order has passed."""
    if isinstance(index, require_pandas().MultiIndex):
        others = [k for k, level in enumerate(index.levels) if not looks_like_time(level)]
        levels = others if len(others) == index.nlevels - 1 else "..."
        advice = f"with {name}.unstack({levels})" if others else "by joining the levels to one date"
        raise ValueError(
            f"{name} has a MultiIndex, so its rows may belong to several series. Give it one row "
            f"per time, for example {advice}."
        )
    index = as_dates(index, name)
    if is_ordered_kind(index):
        _check_order(index, name, may_repeat)
    return index


def is_iso_text(index: Any) -> bool:
    """Only a date that starts with its year and month can be read in just one way."""
    return bool(index.dropna().str.match(r"\d{4}-\d\d").all())


def as_dates(index: Any, name: str) -> Any:
    """Text or objects that are dates, as a `DatetimeIndex`. Any other index stays as it is."""
    known, pandas = index.dropna() if index.dtype.kind == "O" else index, require_pandas()
    is_text = len(known) > 0 and known.inferred_type == "string" and is_date_text(known[0])
    if not (is_text or known.inferred_type in ("date", "datetime")):
        return index
    refusal = ValueError(
        f"The index of {name} holds dates as text, such as {known[0]!r}, whose order is not "
        f"certain. Convert it: {name}.index = pd.to_datetime({name}.index, format=...)."
    )
    if is_text and not is_iso_text(index):
        raise refusal
    text = index if is_text else index.map(lambda date: date.isoformat(), na_action="ignore")
    offsets = text.dropna().str.extract(_OFFSET, expand=False)
    try:
        if offsets.nunique(dropna=False) <= 1:
            return pandas.to_datetime(index, format="ISO8601" if is_text else None)
        # The clocks changed. Dates at one time of day keep to the clock, and others to UTC.
        wall = pandas.to_datetime(text.str.replace(_OFFSET, "", regex=True), format="ISO8601")
        is_daily = (wall - wall.normalize()).nunique() == 1
        return wall if is_daily else pandas.to_datetime(text, format="ISO8601", utc=True)
    except ValueError:
        raise refusal from None


def _check_order(index: Any, name: str, may_repeat: bool) -> None:
    if index.hasnans:
        row = int(np.argmax(index.isna()))
        raise ValueError(f"{name}'s index has no date in row {row}. Give that row its date.")
    is_out_of_order = not ((may_repeat or index.is_unique) and index.is_monotonic_increasing)
    if (
        is_out_of_order
        and index.dtype.kind in "iu"
        and index.name is None
        and not looks_like_time(index)
    ):
        # To sort row numbers would undo the user's own sorting by date.
        raise ValueError(
            f"{name}'s index is not sorted or repeats, and may hold only row numbers. If the rows "
            f"already run from oldest to newest, use {name}.reset_index(drop=True). Otherwise give "
            "it the column of times as its index, and sort by that."
        )
    if not (may_repeat or index.is_unique):
        raise ValueError(
            f"{name}'s index repeats {index[index.duplicated()][0]}, but each time needs one row. "
            "Give the repeated rows columns of their own, or times of their own. If clocks went "
            f"back, use pandas' {name}.tz_localize(zone, ambiguous='infer')."
        )
    if not index.is_monotonic_increasing:
        row = int(np.argmax(index[1:] < index[:-1])) + 1
        raise ValueError(
            f"{name}'s index is not sorted: {index[row]} follows {index[row - 1]}. Use "
            f"{name}.sort_index(), or sort in polars, or sortby in xarray."
        )


def _remedy(index: Any, calendar: Calendar | None, row: int, given: Given) -> str:
    pandas = require_pandas()
    if index.dtype.kind in "iu" and all(
        is_date_text(str(end)) and end > 9999 for end in index[[0, -1]]
    ):
        return f"If these numbers are dates, convert them with {_FROM_DIGITS}."
    if calendar is None and given.spacing == "inputs":
        return f"If the transition reads the time between rows from the inputs, {_VALUES_ALONE}."
    if calendar is None:
        return "Pass the time between rows as an input, for the dt of a bj.LinearSDE or bj.SDE."
    is_offset = isinstance(index, pandas.DatetimeIndex) and not isinstance(calendar.rule, Pattern)
    is_plain = is_offset and not calendar.is_declared and index.tz is None
    call = f"asfreq({calendar.rule.freqstr!r})" if is_plain else "reindex(...)"
    due, also = calendar.after(index[: row + 1], 1)[0], " Give the inputs those rows too."
    # On text, these methods would lose every row.
    first = "y.index = pd.to_datetime(y.index) and then " * given.was_parsed
    return (
        f"Add a row of NaN for each time that is missing, such as {due}: in pandas, with "
        f"{first}y.{call}.{also * given.has_inputs}"
    )


def _with_gaps(
    index: Any, calendar: Calendar | None, skips: np.ndarray, given: Given
) -> Calendar | None:
    """Gaps raise, unless they are holidays or the transition may read them from the inputs."""
    if not skips.any():
        return calendar
    row = int(np.argmax(skips if calendar else np.diff(index.to_numpy())))
    message = (
        f"y's index has a gap between {index[row]} and {index[row + 1]}, but each row counts as "
        f"one time step. {_remedy(index, calendar, row, given)}"
    )
    if _VALUES_ALONE not in message:
        message += f" If the rows are meant to be consecutive, {_VALUES_ALONE}."
    # Days missing from a working week are usually holidays, when no time passes.
    if given.spacing == "even" and not (calendar is not None and calendar.counts_workdays):
        raise ValueError(message)
    warn(message)
    if calendar is None or not holds_dates(index):
        return None
    return dataclasses.replace(calendar, has_holidays=calendar.counts_workdays)


def calendar_of(index: Any, given: Given) -> Calendar | None:
    if not is_ordered_kind(index):
        return None
    if index.dtype.kind in "iu" and all(DATE_DIGITS.fullmatch(str(x)) for x in index):
        raise ValueError(
            f"y's index has numbers such as {index[0]} that look like dates, which do not go on "
            f"as numbers do. Convert them with {_FROM_DIGITS}. If they are no dates, "
            f"{_VALUES_ALONE}."
        )
    if given.spacing == "free" and not only_numbers_rows(index):
        return None
    return _with_gaps(index, *find_calendar(index), given)


def _kind(index: Any) -> str:
    if is_climate(index):
        return f"cftime's dates of the {index[0].calendar} calendar"
    if index.dtype.kind == "M":
        return f"dates with{'out' * (index.tz is None)} a time zone"
    return {"m": "durations", **dict.fromkeys("iuf", "numbers")}.get(
        index.dtype.kind, str(index.dtype)
    )


def are_alike(earlier: Any, later: Any) -> bool:
    """Whether the labels of two indexes can be compared."""
    return is_ordered_kind(earlier) and _kind(earlier) == _kind(later)


def joined(earlier: Any, later: Any) -> Any:
    return earlier.append(later.tz_convert(earlier.tz) if getattr(later, "tz", None) else later)


def continued(recent: Any, calendar: Calendar | None, index: Any, given: Given) -> Calendar | None:
    """The calendar of `index`, which must go on from the `recent` labels and their `calendar`."""
    is_alike = are_alike(recent, index)
    if calendar is None and not (is_alike and holds_dates(recent)):
        return calendar_of(index, given)
    if given.spacing == "free" and is_alike and index[0] >= recent[-1]:
        return None
    is_new = is_alike and index[0] > recent[-1]
    if is_new:
        steps, whole = joined(recent[-1:], index), joined(recent, index)
        skips = np.ones(len(index), bool) if calendar is None else calendar.skips(steps)
        if not skips.any():
            return calendar
        # A few dates fit several calendars, so more of them may show another.
        if holds_dates(whole) and not (calendar and calendar.is_declared):
            found, missed = find_calendar(whole)
            if calendar is None or not missed.any():
                return _with_gaps(whole, found, missed, given)
        assert calendar is not None
        if not skips[0] or (calendar.has_holidays and calendar.holds(steps[:2])):
            return _with_gaps(steps, calendar if calendar.holds(steps) else None, skips, given)
    due = (
        f"at {calendar.after(recent, 1)[0]}"
        if calendar and given.spacing != "free"
        else "after that"
    )
    if not is_alike:
        advice = f"Give y an index of the same kind: {_kind(recent)}."
    elif is_new:
        advice = f"Add any missing rows as NaN; if no time passed, {_VALUES_ALONE}."
    else:
        advice = "The state holds the earlier rows already; to revise them, filter from the start."
    raise ValueError(
        f"state ends at {recent[-1]}, so y must start {due}, but it starts at {index[0]}. {advice}"
    )
