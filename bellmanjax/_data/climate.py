"""The dates of climate models, whose years may have 360 days. `cftime` holds them."""

import datetime
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

_TICK = datetime.timedelta(microseconds=1)


def is_climate_date(value: Any) -> bool:
    cftime = sys.modules.get("cftime")
    return cftime is not None and isinstance(value, cftime.datetime)


def is_climate(index: Any) -> bool:
    return index.dtype == object and len(index) > 0 and is_climate_date(index[0])


def climate_index(dates: Any, name: Any = None) -> Any:
    xarray = sys.modules.get("xarray")
    return (xarray.CFTimeIndex if xarray else sys.modules["pandas"].Index)(list(dates), name=name)


def _month(date: Any) -> int:
    return date.year * 12 + date.month - 1


class ClimateStep(NamedTuple):
    """Every so many `months`, so many `microseconds` after a `share` of the month has passed.

    Without months, it is a step of those microseconds.
    """

    months: int
    share: float
    microseconds: int

    def _in_month(self, month: int, like: Any) -> Any:
        midnight = dict.fromkeys(("hour", "minute", "second", "microsecond"), 0)
        first = like.replace(year=month // 12, month=month % 12 + 1, day=1, **midnight)
        return first + datetime.timedelta(self.share * first.daysinmonth, 0, self.microseconds)

    def after(self, last: Any, steps: int) -> Any:
        if self.months:
            return self._in_month(_month(last) + steps * self.months, last)
        return last + steps * self.microseconds * _TICK

    def counted(self, index: Any) -> Float[np.ndarray, " n"]:
        """The steps from the first date to each. NaN for one at another place in its month."""
        first = index[0]
        if not self.months:
            return np.array([(date - first) / (self.microseconds * _TICK) for date in index])
        months = [_month(date) if date == self.after(date, 0) else np.nan for date in index]
        return (np.array(months) - _month(first)) / self.months


def climate_steps(index: Any) -> Iterator[ClimateStep]:
    """Those that could have made the dates, the likeliest first."""
    dates = list(index)
    if months := int(np.diff([_month(date) for date in dates]).min()):
        for share in (0.0, 1.0, 0.5):
            lateness = dates[0] - ClimateStep(months, share, 0).after(dates[0], 0)
            yield ClimateStep(months, share, lateness // _TICK)
    yield ClimateStep(0, 0.0, np.diff(dates).min() // _TICK)
