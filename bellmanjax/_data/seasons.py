"""Whether a season that is counted in rows keeps in step with the calendar."""

from typing import Any

import numpy as np

from bellmanjax._data.labels import Labels
from bellmanjax._data.needs import needs_of
from bellmanjax._data.tables import require_pandas

_DAYS = {"day": 1, "week": 7, "year": 365.25}


def _changes_clocks(index: Any) -> bool:
    """Within a year of the data's end, so that forecasts are covered too."""
    around = index[-1] + require_pandas().to_timedelta(np.arange(-365, 366, 14), unit="D")
    dates = [*index[:: 1 + len(index) // 100], *around]
    return index.tz is not None and len({date.utcoffset() for date in dates}) > 1


def _check_short_season(index: Any, period: float) -> None:
    """Working hours or days may make up a day or a week, but then none may be left out."""
    if period % 1 or not 0 < (rows := int(period)) < len(index):
        return
    wall = index.tz_localize(None)
    spans = np.asarray((wall[rows:] - wall[:-rows]).total_seconds()) / (24 * 60 * 60)
    # After a weekend, the same hour of the next working day is whole days later.
    is_off = spans != 7 if spans.min() == 7 else (spans.min() == 1) & (spans % 1 > 0.05)
    if is_off.any():
        row = int(np.argmax(is_off))
        raise ValueError(
            f"A period of {rows} rows does not fit the calendar: so many rows after {index[row]} "
            f"comes {index[row + rows]}. Add a row of NaN for each time that is left out, such as "
            "a holiday, as with y.asfreq('B') or y.reindex(...)."
        )


def check_seasons(labels: Labels | None, model: Any) -> None:
    """Refuse a period that means a day, a week or a year, where the rows do not keep to that.

    `model` is a model, or what builds one.
    """
    index = (labels or Labels()).index
    if index is None or index.dtype.kind != "M" or len(index) < 3:
        return
    if not (periods := needs_of(model).periods):
        return
    gaps = np.asarray((index[1:] - index[:-1]).total_seconds()) / (24 * 60 * 60)
    usual, row = np.quantile(gaps, 0.25), int(np.argmax(gaps))
    for period in periods:
        # Months differ in length by a tenth.
        slack = 0.09 if usual > 27 else 0.01
        unit = next((x for x, days in _DAYS.items() if abs(period * usual / days - 1) < slack), "")
        if unit and gaps[row] > 1.5 * usual:
            raise ValueError(
                f"A period of {period:g} rows does not fit the calendar: it is a {unit} only if no "
                f"time is left out, but {index[row + 1]} follows {index[row]}. Add a row of NaN "
                f"for each time that is left out, as with y.asfreq(...), or count the rows that a "
                f"{unit} has."
            )
        _check_short_season(index, period)
        if unit in ("day", "week") and usual < 0.9 and _changes_clocks(index):
            raise ValueError(
                f"The clocks change in {index.tz}, so a period of {period:g} rows is not always a "
                f"{unit} there. If the season follows UTC, use y.tz_convert('UTC'). If it follows "
                "the clock, use y.tz_localize(None).resample(...).mean()."
            )
