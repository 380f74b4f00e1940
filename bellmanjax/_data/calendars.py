"""Regular calendars: finding the one that an index keeps, and continuing it."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bellmanjax._data.climate import ClimateStep, climate_index, climate_steps, is_climate
from bellmanjax._data.tables import require_pandas

_MOST_DAYS_A_MONTH = 4
_VECTORISED = {"Day", "BusinessDay", "Week"} | {
    unit + end for unit in ("Month", "Quarter", "Year") for end in ("Begin", "End")
}


def _workdays(days: Any, first: Any, end: Any) -> Any:
    count = np.busday_count(*(dates.to_numpy().astype("datetime64[D]") for dates in (first, end)))
    return np.where(days.day_of_week < 5, count, 99)


def _shifted(days: Any, count: Any) -> Any:
    return days + require_pandas().to_timedelta(count, unit="D")


# Ways to name a day's place in its week or its month. Stored files refer to them by name.
PLACES: dict[str, Callable[[Any], Any]] = {
    "weekday": lambda d: d.day_of_week,
    "day": lambda d: d.day,
    "days to the end": lambda d: d.days_in_month - d.day,
    "nth weekday": lambda d: (d.day - 1) // 7 * 7 + d.day_of_week,
    "nth last weekday": lambda d: (d.days_in_month - d.day) // 7 * 7 + d.day_of_week,
    "workday": lambda d: _workdays(d, _shifted(d, 1 - d.day), d),
    "workday to the end": lambda d: _workdays(d, d, _shifted(d, d.days_in_month - d.day + 1)),
    "middle": lambda d: d.day - d.days_in_month // 2,
    "later middle": lambda d: d.day - (d.days_in_month + 1) // 2,
    # Half a day later in a month of odd length.
    "midpoint": lambda d: d.day - d.days_in_month // 2,
}


def _month(days: Any) -> Any:
    return np.asarray(days.year * 12 + days.month - 1)


def _lateness(place: str, days: Any) -> Any:
    hours = 12 * (days.days_in_month % 2) * (place == "midpoint")
    return require_pandas().to_timedelta(hours, unit="h")


class Pattern(NamedTuple):
    """Certain times, in nanoseconds, of certain days of the months `months` modulo `cycle`."""

    place: str
    days: tuple[int, ...]
    times: tuple[int, ...]
    cycle: int
    months: tuple[int, ...]

    def between(self, first: Any, last: Any) -> Any:
        pandas = require_pandas()
        days = pandas.date_range(first.normalize(), last.normalize())
        chosen = np.isin(PLACES[self.place](days), self.days)
        if self.place == "day":
            chosen |= days.is_month_end & (days.day < max(self.days))
        days = days[chosen & np.isin(_month(days) % self.cycle, self.months)]
        times = pandas.to_timedelta(np.tile(np.array(self.times, np.int64), len(days)))
        times = times.as_unit(first.unit)
        return (days + _lateness(self.place, days)).repeat(len(self.times)) + times


def _patterns(wall: Any, places: list[str]) -> Iterator[Pattern]:
    """Those that the dates suggest, if each of their parts occurs at least twice."""
    days, months = wall.normalize(), _month(wall)
    stride = max(int(np.gcd.reduce(np.diff(months))), 1)
    for place in places:
        own = np.asarray(PLACES[place](days))
        if place == "day":
            latest = own[~days.is_month_end].max(initial=0)
            own = np.where(days.is_month_end, latest if own.max() <= latest else 31, own)
        times = (wall - days - _lateness(place, days)).as_unit("ns").asi8
        for cycle in (1 if place == "weekday" else stride, 12):
            parts = [np.unique(x, return_counts=True) for x in (own, times, months % cycle)]
            values = [tuple(part[0].tolist()) for part in parts]
            repeats = min(part[1].min() for part in parts) > 1
            repeats &= len(wall) >= 2 * len(values[0]) * len(values[1])
            repeats &= cycle != 12 or len(np.unique(months)) >= 2 * len(values[2])
            if repeats and (place == "weekday" or len(values[0]) <= _MOST_DAYS_A_MONTH):
                yield Pattern(place, values[0], values[1], cycle, values[2])


@dataclasses.dataclass(frozen=True)
class Calendar:
    """A step of an index that holds no dates, a pandas offset, a `Pattern` or a `ClimateStep`.

    Steps of under a day follow elapsed time. The others follow the clock on the wall, and keep to
    the usual `time` of day, in nanoseconds, where a change of clocks moved a date off it.
    """

    rule: Any
    time: int | None = None
    is_declared: bool = False
    has_holidays: bool = False

    @property
    def _is_elapsed(self) -> bool:
        offsets = require_pandas().offsets
        return isinstance(self.rule, offsets.Tick) and not isinstance(self.rule, offsets.Day)

    @property
    def counts_workdays(self) -> bool:
        if isinstance(self.rule, Pattern):
            return self.rule.place == "weekday" and len(self.rule.days) < 7
        return isinstance(self.rule, require_pandas().offsets.BusinessDay)

    def _clock(self, index: Any) -> Any:
        return index if self._is_elapsed else _on_the_wall(index, self.time)

    def after(self, index: Any, count: int) -> Any:
        """The `count` labels that follow."""
        pandas = require_pandas()
        if isinstance(self.rule, ClimateStep):
            dates: Any = (self.rule.after(index[-1], k) for k in range(1, count + 1))
            return climate_index(dates, index.name)
        if not isinstance(index, pandas.DatetimeIndex):
            labels = [index[-1] + self.rule * k for k in range(1, count + 1)]
            return pandas.Index(labels, name=index.name)
        last = self._clock(index[-1:])[0]
        # Nanoseconds end in 2262.
        last = last.as_unit("us") if last.unit == "ns" and not self._is_elapsed else last
        if isinstance(self.rule, Pattern):
            for doublings in range(22):
                dates = self.rule.between(last, _shifted(last, 8 * 2**doublings))
                if np.count_nonzero(dates > last) >= count:
                    break
        else:
            dates = pandas.date_range(last, periods=count + 1, freq=self.rule)
        dates = dates[dates.searchsorted(last, side="right") :][:count].rename(index.name)
        if index.tz is None or self._is_elapsed:
            return dates
        return dates.tz_localize(index.tz, np.ones(count, bool), nonexistent="shift_forward")

    def skips(self, index: Any) -> np.ndarray:
        """For each row but the last, whether the next row is not the one that is due."""
        pandas = require_pandas()
        if isinstance(self.rule, ClimateStep):
            return np.diff(self.rule.counted(index)) != 1
        if isinstance(index, pandas.PeriodIndex):
            return np.diff(index.asi8) != self.rule * index.freq.n
        if not isinstance(index, pandas.DatetimeIndex):
            return ~np.isclose(np.diff(index.to_numpy()) / self.rule, 1, 0, _slack(index))
        dates = self._clock(index)
        if isinstance(self.rule, Pattern):
            places = self.rule.between(dates[0], dates[-1]).get_indexer(dates)
            return (np.diff(places) != 1) | (places[:-1] < 0)
        # pandas adds any other offset to one date at a time too, but warns that it does.
        if self._is_elapsed or type(self.rule).__name__ in _VECTORISED:
            return np.asarray(dates[:-1] + self.rule != dates[1:])
        return np.array([a + self.rule != b for a, b in itertools.pairwise(dates)], bool)

    def holds(self, index: Any) -> bool:
        """Whether all the labels lie on the calendar, so that filling its gaps loses none."""
        pandas = require_pandas()
        if isinstance(self.rule, ClimateStep):
            return bool(np.all(self.rule.counted(index) % 1 == 0))
        if not isinstance(index, pandas.DatetimeIndex):
            ticks = index.asi8 if isinstance(index, pandas.PeriodIndex) else index.to_numpy()
            steps = np.diff(ticks) / self.rule
            return bool(np.allclose(steps, np.round(steps), 0, _slack(index)))
        dates = self._clock(index)
        if isinstance(self.rule, Pattern):
            return bool(dates.isin(self.rule.between(dates[0], dates[-1])).all())
        if self._is_elapsed:
            return not np.any(
                (dates - dates[0]) % pandas.Timedelta(self.rule) > pandas.Timedelta(0)
            )
        if self.rule == pandas.offsets.BusinessDay():
            return bool(
                (dates.day_of_week < 5).all()
                and dates.time[0] == min(dates.time) == max(dates.time)
            )
        return bool(dates.isin(pandas.date_range(dates[0], dates[-1], freq=self.rule)).all())


def _slack(index: Any) -> float:
    """In steps. Months as fractions of a year are often saved with three decimals."""
    return 0.02 if index.dtype.kind == "f" else 1e-6


def _on_the_wall(index: Any, time: int | None) -> Any:
    wall = index.tz_localize(None)
    if time is None or index.tz is None:
        return wall
    usual = wall.normalize() + require_pandas().Timedelta(time).as_unit(wall.unit)
    return wall.where(usual.tz_localize(index.tz, np.ones(len(wall), bool), "NaT").notna(), usual)


def _usual_time(index: Any) -> int | None:
    wall = index.tz_localize(None)
    if index.tz is None or not wall.normalize().is_unique:
        return None
    times, counts = np.unique((wall - wall.normalize()).as_unit("ns").asi8, return_counts=True)
    return int(times[np.argmax(counts)])


def _rules(index: Any, wall: Any) -> Iterator[Any]:
    """Rules that could have made the dates, the likeliest first."""
    pandas = require_pandas()
    offsets, day = pandas.offsets, pandas.Timedelta(days=1)
    shortest, elapsed = ((dates[1:] - dates[:-1]).min() for dates in (wall, index))
    months = int(np.diff(_month(wall)).min())
    # Two months of equal length would pass for a fixed number of days.
    if months and not (wall.is_month_start.all() or wall.is_month_end.all()):
        yield from itertools.islice(_patterns(wall, ["day"]), 1)
    rule = pandas.DatetimeIndex(wall if shortest >= day else index, freq="infer", copy=True).freq
    # pandas takes any working hours for nine to five.
    if rule is not None and not isinstance(rule, offsets.BusinessHour):
        yield rule
    if months:
        yield offsets.MonthBegin(months) if wall.is_month_start.all() else offsets.MonthEnd(months)
    is_weekdays = (wall.day_of_week < 5).all() and (np.diff(wall.day_of_week) < 0).any()
    if is_weekdays and (shortest == day or list(wall.day_of_week) == [4, 0]):
        yield offsets.BusinessDay()
    if shortest >= day and not shortest % day:
        yield offsets.Day(shortest.days)
    hours = elapsed / pandas.Timedelta(hours=1)
    yield (
        offsets.Hour(int(hours))
        if hours % 1 == 0
        else pandas.tseries.frequencies.to_offset(elapsed)
    )
    times = np.unique((wall - wall.normalize()).as_unit("ns").asi8).tolist()
    # Uneven times to the second would make a pattern with far more places than there are rows.
    is_filled = len(times) * (wall[-1] - wall[0]).days <= max(20 * len(wall), 10**6)
    if 1 < len(times) <= len(wall) / 2 and is_filled and shortest > pandas.Timedelta(0):
        yield Pattern("weekday", tuple(range(7)), tuple(times), 1, (0,))
    if shortest > pandas.Timedelta(0):
        yield from _patterns(
            wall, list(PLACES) if shortest > day or not is_weekdays else ["weekday"]
        )


def holds_dates(index: Any) -> bool:
    return index.dtype.kind == "M" or is_climate(index)


def find_calendar(index: Any) -> tuple[Calendar | None, np.ndarray]:
    """The calendar that the sorted labels keep best, if any, and where they skip."""
    pandas, none = require_pandas(), np.zeros(len(index) - 1, bool)
    if not holds_dates(index):
        if len(index) < 2:
            return None if index.dtype.kind in "fm" else Calendar(1), none
        is_periods = isinstance(index, pandas.PeriodIndex)
        steps = np.diff(index.asi8 // index.freq.n if is_periods else index.to_numpy())
        step = steps[steps < 1.5 * steps.min()].mean() if steps.dtype.kind == "f" else steps.min()
        calendar = Calendar(pandas.Timedelta(step) if index.dtype.kind == "m" else step.item())
        return calendar if calendar.holds(index) else None, calendar.skips(index)
    time = None if is_climate(index) else _usual_time(index)
    if not is_climate(index) and index.freq is not None:
        return Calendar(index.freq, time, is_declared=True), none
    if len(index) < 2:
        return None, none
    best: tuple[Calendar | None, np.ndarray] = None, ~none
    rules = climate_steps(index) if is_climate(index) else _rules(index, _on_the_wall(index, time))
    for rule in rules:
        calendar = Calendar(rule, time)
        skips = calendar.skips(index)
        if not skips.any() and calendar.holds(index):
            return calendar, skips
        if skips.mean() <= 0.5 and skips.sum() < best[1].sum() and calendar.holds(index):
            best = calendar, skips
    return best
