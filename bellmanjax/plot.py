"""Pictures of states, components, forecasts and residuals. Each function takes and returns axes."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from types import SimpleNamespace
from typing import Any

import numpy as np

from bellmanjax._data.climate import is_climate
from bellmanjax._data.tables import by_name, read_table, require_pandas
from bellmanjax._data.timeline import as_times
from bellmanjax._filtering.results import RegimeChances

__all__ = ["backtest", "components", "forecast", "regimes", "residuals", "space_time", "states"]

_LINE, _DATA, _AHEAD = "#1f5a96", "#6b6b6b", "#c4511b"


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install bellmanjax's `plot` extra.") from error
    return plt


def _new_axes(rows: int = 1, columns: int = 1, height: float = 3.2, **options: Any) -> Any:
    size = (7.5, height)
    return _pyplot().subplots(rows, columns, figsize=size, layout="constrained", **options)[1]


def _tidy(ax: Any) -> Any:
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(x=0.01)
    return ax


def _as_text(label: Any) -> str:
    """matplotlib reads text between dollars as a formula, and hides a label that starts with _."""
    text = str(label).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text


def _label_times(ax: Any, times: Any) -> None:
    """Whole years or steps get whole ticks, written in full."""
    if not isinstance(times, np.ndarray) and times.name:
        ax.set_xlabel(_as_text(times.name))
    if times.dtype.kind in "iu" and type(ax.xaxis.get_major_locator()).__name__ == "AutoLocator":
        ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
        ax.ticklabel_format(axis="x", useOffset=False)


def _law(source: Any, usage: str) -> Any:
    """A law over time, or the best that a result holds."""
    for name in ("smoothed", "filtered", "states"):
        if hasattr(getattr(source, name, None), "interval"):
            source = getattr(source, name)
    if not hasattr(source, "interval") or not np.ndim(getattr(source, "mean", 0)):
        raise TypeError(
            f"{usage} a law over time, such as fit.smooth(), not a {type(source).__name__}."
        )
    return source


def _times(source: Any, length: int, first: int = 0) -> Any:
    """A result's or a table's own index, else step numbers."""
    labels = getattr(source, "_labels", None)
    is_result = source is None or hasattr(source, "_labels")
    index = (labels and labels.index) if is_result else read_table(source, "y").index
    if not is_result and index is not None and index.inferred_type in ("string", "date"):
        index = as_times(index, "y")
    if index is None or index.name == "horizon":
        return np.arange(first, first + length)
    if is_climate(index):
        # matplotlib has no axis for these dates, so they are drawn as years.
        days = [date.day - 1 + (date.hour + date.minute / 60) / 24 for date in index]
        months = [
            date.month - 1 + day / date.daysinmonth for date, day in zip(index, days, strict=True)
        ]
        years = np.array([date.year for date in index]) + np.array(months) / 12
        return require_pandas().Index(years, name=index.name)
    return index.to_timestamp() if hasattr(index, "to_timestamp") else index


def _column(values: Any, element: int, law: Any = None) -> np.ndarray:
    """A table's columns are taken in the order in which the `law` knows them."""
    names = getattr(getattr(law, "_labels", None), "columns", None)
    array = np.asarray(by_name(read_table(values, "y"), names, "y", insist=False).values, float)
    return array if array.ndim == 1 else array[:, element]


def _band(
    ax: Any,
    times: Any,
    law: Any,
    level: float,
    element: int,
    transform: Any,
    colour: str,
    label: str,
) -> None:
    mean, lower, upper = (_column(part, element) for part in (law.mean, *law.interval(level)))
    # A state that is still diffuse has no mean.
    is_diffuse = np.isinf(lower) & np.isinf(upper)
    mean, lower, upper = (np.where(is_diffuse, np.nan, part) for part in (mean, lower, upper))
    if transform is not None:
        mean, lower, upper = (np.asarray(transform(part)) for part in (mean, lower, upper))
    # A single step makes no line and no band.
    marker = "o" if len(mean) == 1 else ""
    ax.plot(
        times, mean, color=colour, linewidth=1.2, marker=marker, label=_as_text(label), zorder=3
    )
    if marker:
        ax.vlines(times, lower, upper, color=colour, alpha=0.25, linewidth=6, zorder=2)
    band = f"{100 * level:g}% interval"
    ax.fill_between(
        times, lower, upper, color=colour, alpha=0.25, linewidth=0, label=band, zorder=2
    )
    _label_times(ax, times)


def _data(ax: Any, times: Any, values: np.ndarray) -> None:
    size, alpha = (4, 0.8) if len(values) <= 500 else (1.5, 0.4)
    style = {"markersize": size, "alpha": alpha, "markeredgewidth": 0, "zorder": 1}
    ax.plot(times, values, "o", color=_DATA, label="data", **style)


def _legend(ax: Any) -> Any:
    ax.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return _tidy(ax)


def states(
    law: Any,
    y: Any = None,
    *,
    element: int = 0,
    transform: Any = None,
    level: float = 0.95,
    label: str = "state",
    ax: Any = None,
) -> Any:
    """A state over time with its band, over the data.

    Args:
        law: A `Gaussian` over time, such as one of `fit.components()`; or a result, for its
            smoothed states, or else its filtered ones.
        y: The data to draw beneath it.
        element: Which element of a vector state, and which column of y.
        transform: A monotone map onto the scale of the data, such as `np.exp` for counts.
        level: The probability of the band.
        label: The line's name in the legend.
        ax: Where to draw. By default a new figure.
    """
    law, ax = _law(law, "bj.plot.states draws"), _new_axes() if ax is None else ax
    is_dated = getattr(getattr(law, "_labels", None), "index", None) is not None
    times = _times(law if is_dated else y, len(law.mean))
    if label == "state" and np.ndim(law.mean) > 1 and np.shape(law.mean)[1] > 1:
        label = f"state {element}"
    _band(ax, times, law, level, element, transform, _LINE, label)
    if y is not None:
        _data(ax, times, _column(y, element, law))
    return _legend(ax)


def regimes(result: Any, *, names: Sequence[str] | None = None, ax: Any = None) -> Any:
    """The regimes' chances over time, stacked: smoothed if the result has those.

    Args:
        result: A result or a forecast of a `Switching` model, or its `.regimes`.
        names: The regimes' names in the legend.
        ax: Where to draw. By default a new figure.
    """
    if not isinstance(found := getattr(result, "regimes", result), RegimeChances):
        raise TypeError(
            "bj.plot.regimes draws a result of a bj.Switching model, such as fit.smooth()."
        )
    chances, ax = np.asarray([*found._known().values()][-1]).T, _new_axes() if ax is None else ax
    names = [f"regime {k}" for k in range(len(chances))] if names is None else names
    if len(names) != len(chances):
        raise ValueError(f"There are {len(chances)} regimes, but {len(names)} names.")
    colours = _pyplot().get_cmap("Blues")(np.linspace(0.8, 0.15, len(chances)))
    ax.stackplot(
        times := _times(found, chances.shape[1]),
        chances,
        labels=map(_as_text, names),
        colors=colours,
    )
    ax.set(ylim=(0, 1), ylabel="chance")
    _label_times(ax, times)
    return _legend(ax) if len(chances) <= 6 else _tidy(ax)


def components(parts: Mapping[str, Any], *, level: float = 0.95, axes: Any = None) -> Any:
    """One panel for each path of `fit.components()`. `axes` holds as many."""
    if axes is None:
        axes = _new_axes(len(parts), height=0.6 + 1.4 * len(parts), sharex=True, squeeze=False)[
            :, 0
        ]
    for ax, (name, law) in zip(axes, parts.items(), strict=True):
        _band(ax, _times(law, len(law.mean)), law, level, 0, None, _LINE, name)
        ax.set_ylabel(_as_text(name))
        _tidy(ax).label_outer()
    axes[0].figure.align_ylabels(axes)
    return axes


def forecast(
    result: Any, y: Any = None, *, element: int = 0, level: float = 0.95, ax: Any = None
) -> Any:
    """The forecast of y with its band, after the data `y`. Other arguments are as in `states`."""
    ax = _new_axes() if ax is None else ax
    known = 0 if y is None else len(read_table(y, "y").values)
    is_undated = y is not None and read_table(y, "y").index is None
    ahead = _times(None if is_undated else result, len(result.y.mean), known)
    _band(ax, ahead, result.y, level, element, None, _AHEAD, "forecast")
    if y is not None:
        # Without dates for the future, the past is drawn by step number too.
        _data(
            ax,
            _times(None if isinstance(ahead, np.ndarray) else y, known),
            _column(y, element, result),
        )
    return _legend(ax)


def backtest(
    result: Any, *, horizon: int = 1, element: int = 0, level: float = 0.95, ax: Any = None
) -> Any:
    """The medians and bands of the forecasts `horizon` steps ahead, over what happened."""
    if not 1 <= horizon <= result.y.shape[1]:
        raise ValueError(f"horizon must be from 1 to {result.y.shape[1]}, but is {horizon}.")
    ax = _new_axes() if ax is None else ax
    rows = result.origins + horizon - 1
    times, laws = _times(result, rows[-1] + 1)[rows], [ahead.y for ahead in result.forecasts]
    ends = np.array([[law.median, *law.interval(level)] for law in laws])[:, :, horizon - 1]
    line = SimpleNamespace(mean=ends[:, 0], interval=lambda _: (ends[:, 1], ends[:, 2]))
    _band(ax, times, line, level, element, None, _AHEAD, f"median, {horizon} ahead")
    _data(ax, times, _column(result.y[:, horizon - 1], element))
    return _legend(ax)


def residuals(result: Any, *, element: int = 0, lags: int = 20, axes: Any = None) -> Any:
    """Residuals over time, their normal quantile plot and their autocorrelations, in three axes."""
    if axes is None:
        layout = _pyplot().figure(figsize=(7.5, 5), layout="constrained").subplot_mosaic("tt;qa")
        axes = np.array(list(layout.values()))
    over_time, quantiles, correlations = map(_tidy, axes)
    values = _column(result.values, element)
    _data(over_time, times := _times(result, len(values)), values)
    _label_times(over_time, times)
    over_time.axhline(0, color=_LINE, linewidth=0.8)
    over_time.set_ylabel("residual")

    ordered = np.sort(values[~np.isnan(values)])
    count = len(ordered)
    normal = [NormalDist().inv_cdf((k + 0.5) / count) for k in range(count)]
    _data(quantiles, normal, ordered)
    quantiles.axline((0, 0), slope=1, color=_LINE, linewidth=0.8)
    quantiles.set(xlabel="normal quantile", ylabel="residual quantile")

    lags = min(lags, len(values) - 1)
    reach = 1.96 / np.sqrt(count)
    correlations.axhspan(-reach, reach, color=_LINE, alpha=0.15, linewidth=0)
    heights = _column(result.autocorrelation(lags), element)
    correlations.bar(np.arange(1, lags + 1), heights, width=0.5, color=_LINE)
    correlations.xaxis.get_major_locator().set_params(integer=True)
    correlations.set(xlabel="lag", ylabel="autocorrelation")
    return axes


def space_time(values: Any, *, label: str = "log intensity", ax: Any = None, **options: Any) -> Any:
    """A map with time across and place upwards. Missing cells are grey.

    Args:
        values: An array of times by places, or a law or a result as in `states`, for its mean.
        label: The colour bar's label.
        ax: Where to draw. By default a new figure.
        **options: Passed to `pcolormesh`, such as `vmin` or `cmap`.
    """
    ax = _new_axes() if ax is None else ax
    if hasattr(values, "_labels") or hasattr(values, "interval"):
        values = _law(values, "bj.plot.space_time draws an array or")
    array = np.asarray(
        values.mean if hasattr(values, "interval") else read_table(values, "values").values, float
    )
    if array.ndim != 2:
        raise ValueError(
            f"A map needs an array of times by places, but the shape is {array.shape}."
        )
    places = np.arange(1, array.shape[1] + 1)
    ax.set(xlabel="time", ylabel="place", facecolor="0.8")
    times = _times(values, len(array))
    mesh = ax.pcolormesh(times, places, array.T, rasterized=True, **options)
    _label_times(ax, times)
    ax.locator_params(axis="y", integer=True)
    ax.figure.colorbar(mesh, ax=ax, label=_as_text(label), pad=0.02)
    return ax
