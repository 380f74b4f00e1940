"""Forecasts for each series of a cohort."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from bellmanjax._data.series import with_keys
from bellmanjax._data.tables import require_pandas
from bellmanjax._estimation.likelihood import Setup
from bellmanjax._model.callback import replaced
from bellmanjax._model.gaussian import Gaussian
from bellmanjax._model.laws import check_level, read_probabilities
from bellmanjax._prediction.forecasting import forecast_with_caveats
from bellmanjax._step.state import FilterState
from bellmanjax._tracing.devices import map_on_all_devices
from bellmanjax._tracing.snapshot import Snapshot


def _of_one(
    shared: Any,
    values: Any,
    state: FilterState,
    inputs: Any,
    *,
    setup: Setup,
    steps: int,
    draws: int,
) -> tuple[Any, Array]:
    build, key = shared
    model = build.function()(**setup.template.fill(values))
    own = steps, None, key, with_keys(inputs), draws, setup.method
    ahead, caveats = forecast_with_caveats(model, state, *own)
    law = ahead.y
    if isinstance(law, Gaussian):
        # A table shows no covariances.
        return Gaussian(law.mean, law.std**2), caveats.is_doubtful
    return law if law._elements is None else replaced(law, _draws=None), caveats.is_doubtful


def laws_ahead(
    build: Snapshot, key: Any, values: Any, states: FilterState, inputs: Any, **options: Any
) -> tuple[Any, np.ndarray]:
    """The law of y that `bj.forecast` gives each series, stacked; and which are doubtful."""
    sizes = {"among": len(states._seen), "result_size": options["steps"] * options["draws"]}
    return map_on_all_devices(_of_one, (build, key), values, states, inputs, **sizes, **options)


def with_columns(frame: Any, columns: dict[Any, Any]) -> Any:
    """A copy with more columns. Where the user's keys have taken a name, the new one ends in _."""
    frame = frame.copy()
    for name, values in columns.items():
        frame[f"{name}_" if name in frame else name] = values
    return frame


class Forecasts:
    """The result of `Fits.forecast`."""

    def __init__(self, labels: Any, laws: Any, has_law: np.ndarray, columns: Any) -> None:
        self._labels, self._laws, self._has_law, self._columns = labels, laws, has_law, columns

    def to_frame(self, level: float = 0.95, *, quantiles: Sequence[float] = ()) -> Any:
        """A long DataFrame of y's mean, standard deviation and interval, by series and time.

        A series with no forecast has NaN. Several columns of y take a row each.

        Args:
            level: The probability within the interval from `lower` to `upper`.
            quantiles: Further probabilities. Each gives a column, named like `q0.9`.
        """
        check_level(level)
        wanted = {"lower": (1 - level) / 2, "upper": (1 + level) / 2}
        wanted |= {f"q{q:g}": q for q in np.ravel(read_probabilities(quantiles))}
        found = dict(zip(wanted, np.asarray(self._laws.quantile([*wanted.values()])), strict=True))
        width, frame = self._laws.mean[0, 0].size, self._labels
        frame = frame.loc[frame.index.repeat(width)].reset_index(drop=True)
        columns = {}
        if width > 1:
            names = require_pandas().Index(range(width) if self._columns is None else self._columns)
            columns["column"] = names[np.arange(len(frame)) % width]
        for name, values in ({"mean": self._laws.mean, "std": self._laws.std} | found).items():
            whole = np.full((len(self._has_law), *values.shape[1:]), np.nan, values.dtype)
            whole[self._has_law] = values
            columns[name] = whole.ravel()
        return with_columns(frame, columns)

    def __repr__(self) -> str:
        return f"Forecasts of {len(self._has_law):,} series, {self._laws.mean.shape[1]} steps ahead"
