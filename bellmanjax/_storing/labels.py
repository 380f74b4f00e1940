"""Indexes, names and calendars as JSON and arrays."""

import contextlib
import datetime
import decimal
import zoneinfo
from typing import Any

import numpy as np

from bellmanjax._data.calendars import PLACES, Calendar, Pattern
from bellmanjax._data.climate import ClimateStep, climate_index, is_climate, is_climate_date
from bellmanjax._data.labels import Labels
from bellmanjax._data.tables import require_pandas
from bellmanjax._storing.values import decode, encode

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_CLIMATE_UNITS = "microseconds since 1970-01-01"
# Labels that are stored as text, with the ways there and back.
_AS_TEXT: dict[str, tuple[type, Any, Any]] = {
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


def _encode_zone(zone: Any) -> str | float | None:
    """A name in the IANA database, or a fixed offset in seconds."""
    if zone is None:
        return None
    path = getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None) or path:
        return str(zoneinfo.ZoneInfo(name))
    if (offset := zone.utcoffset(None)) is None:
        raise TypeError(f"bj.save cannot name the time zone {zone!r}. Use tz_convert with a name.")
    return offset.total_seconds()


def _decode_zone(zone: Any) -> Any:
    if isinstance(zone, str):
        try:
            return zoneinfo.ZoneInfo(zone)
        except zoneinfo.ZoneInfoNotFoundError as error:
            raise ImportError(
                f"The time zone {zone} is unknown here. Install or upgrade tzdata."
            ) from error
    return datetime.timezone(datetime.timedelta(seconds=zone)) if zone else datetime.UTC


def _encode_offset(offset: Any) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, tuple | list | np.ndarray):
            return [plain(item) for item in value]
        if isinstance(value, datetime.timedelta):
            return value.total_seconds()
        if isinstance(value, datetime.time):
            return value.strftime("%H:%M")
        return str(value) if isinstance(value, np.datetime64 | datetime.date) else value

    if getattr(require_pandas().offsets, type(offset).__name__, None) is not type(offset) or (
        not isinstance(offset.kwds.get("weekday"), int | None)
    ):
        raise TypeError(
            f"bj.save cannot store the frequency {offset!r}. Give the index one of pandas' own, or "
            "set y.index.freq = None before filtering."
        )
    settings = {key: plain(value) for key, value in offset.kwds.items() if key != "calendar"}
    if (workdays := offset.kwds.get("calendar")) is not None:
        settings |= {"weekmask": workdays.weekmask.tolist(), "holidays": plain(workdays.holidays)}
    settings |= {"n": offset.n, "normalize": offset.normalize}
    return {"offset": type(offset).__name__, "settings": encode(settings)}


def _decode_offset(node: dict[str, Any]) -> Any:
    offsets, settings = require_pandas().offsets, decode(node["settings"])
    kind = getattr(offsets, node["offset"])
    if not issubclass(kind, offsets.BaseOffset):
        raise ValueError(f"{node['offset']} is no offset")
    if "offset" in settings:
        settings["offset"] = datetime.timedelta(seconds=settings["offset"])
    # An offset must be hashable, so it can hold no list.
    if isinstance(mask := settings.get("weekmask"), list):
        settings["weekmask"] = " ".join(np.compress(mask, _WEEKDAYS))
    return kind(**{k: tuple(x) if isinstance(x, list) else x for k, x in settings.items()})


def _encode_label(label: Any) -> Any:
    if type(label) is str:
        return label
    if isinstance(label, list | tuple):
        return {"list" if isinstance(label, list) else "tuple": list(map(_encode_label, label))}
    if isinstance(label, int | float | None):
        return encode(label)
    pandas = require_pandas()
    times = (datetime.datetime, datetime.timedelta, np.datetime64, np.timedelta64, pandas.Period)
    if isinstance(label, times) or is_climate_date(label):
        return {"one": _encode_index(pandas.Index([label]))}
    if isinstance(label, pandas.Interval):
        return {"interval": _encode_label((label.left, label.right, label.closed))}
    for name, (kind, to_text, _) in _AS_TEXT.items():
        if isinstance(label, kind):
            return {"as": name, "text": to_text(label)}
    return encode(label)


def _decode_label(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    match node:
        case {"list": items}:
            return list(map(_decode_label, items))
        case {"tuple": items}:
            return tuple(map(_decode_label, items))
        case {"one": index}:
            return _decode_index(index)[0]
        case {"interval": parts}:
            return require_pandas().Interval(*_decode_label(parts))
        case {"as": name, "text": text}:
            return _AS_TEXT[name][2](text)
    return decode(node)


def _encode_index(index: Any) -> Any:
    if index is None or isinstance(index, list):
        return _encode_label(index)
    pandas, node = require_pandas(), {"names": _encode_label(list(index.names))}
    if is_climate(index):
        import cftime

        node |= {"calendar": index[0].calendar, "has_year_zero": index[0].has_year_zero}
        return node | {"climate": cftime.date2num(list(index), _CLIMATE_UNITS)}
    if isinstance(index, pandas.PeriodIndex):
        return node | {"periods": index.asi8, "freq": _encode_offset(index.freq)}
    if isinstance(index, pandas.DatetimeIndex):
        node |= {"zone": _encode_zone(index.tz), "freq": index.freq and _encode_offset(index.freq)}
        return node | {"dates": index.asi8, "unit": index.unit}
    if isinstance(index, pandas.TimedeltaIndex):
        return node | {"durations": index.asi8, "unit": index.unit}
    if index.dtype.kind in "iuf":
        return node | {"numbers": np.array(index.tolist())}
    return node | {"labels": _encode_label(index.tolist())}


def _decode_index(node: Any) -> Any:
    if node is None or "names" not in node:
        return _decode_label(node)
    pandas, names = require_pandas(), _decode_label(node["names"])
    freq = node.get("freq") and _decode_offset(node["freq"])
    if "periods" in node:
        index = pandas.PeriodIndex.from_ordinals(node["periods"], freq=freq)
    elif "dates" in node:
        index = pandas.DatetimeIndex(node["dates"].view(f"datetime64[{node['unit']}]"))
        if node["zone"] is not None:
            index = index.tz_localize("UTC").tz_convert(_decode_zone(node["zone"]))
        # pandas makes some indexes that fail its own check. The calendar keeps the frequency too.
        with contextlib.suppress(ValueError):
            index = pandas.DatetimeIndex(index, freq=freq) if freq else index
    elif "climate" in node:
        import cftime

        options = {key: node[key] for key in ("calendar", "has_year_zero")}
        index = climate_index(cftime.num2date(node["climate"], _CLIMATE_UNITS, **options))
    elif "durations" in node:
        index = pandas.TimedeltaIndex(node["durations"].view(f"timedelta64[{node['unit']}]"))
    else:
        labels = node["numbers"] if "numbers" in node else _decode_label(node["labels"])
        index = pandas.Index(labels, tupleize_cols=len(names) > 1)
    return index.set_names(names)


def _encode_rule(rule: Any) -> Any:
    if isinstance(rule, Pattern | ClimateStep):
        return rule._asdict()
    if isinstance(rule, datetime.timedelta):
        return {"nanoseconds": require_pandas().Timedelta(rule).value}
    return rule if isinstance(rule, int | float) else _encode_offset(rule)


def _decode_rule(node: Any) -> Any:
    match node:
        case {"place": place} if place in PLACES:
            days, times, months = (tuple(node[key]) for key in ("days", "times", "months"))
            return Pattern(place, days, times, node["cycle"], months)
        case {"share": _}:
            return ClimateStep(**node)
        case {"nanoseconds": count}:
            return require_pandas().Timedelta(count)
    return node if isinstance(node, int | float) else _decode_offset(node)


def encode_labels(labels: Labels | None) -> Any:
    if labels is None:
        return None
    calendar = labels.calendar
    return {
        "index": _encode_index(labels.index),
        "calendar": calendar and vars(calendar) | {"rule": _encode_rule(calendar.rule)},
        "columns": _encode_index(labels.columns),
        "inputs": [[name, _encode_index(names)] for name, names in labels.inputs.items()],
    }


def decode_labels(node: Any) -> Labels | None:
    if node is None:
        return None
    calendar = node["calendar"]
    return Labels(
        _decode_index(node["index"]),
        calendar and Calendar(**calendar | {"rule": _decode_rule(calendar["rule"])}),
        _decode_index(node["columns"]),
        {name: _decode_index(names) for name, names in node["inputs"]},
    )
