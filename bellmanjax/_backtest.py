"""Forecasts from rolling origins, scored against what happened."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy import special
from tqdm.auto import tqdm

from bellmanjax._backend.caller import collecting, warn
from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._data.labels import Labels, attach
from bellmanjax._data.padding import sharing_code_up_to
from bellmanjax._data.precision import (
    follows_y,
    with_precise_methods,
)
from bellmanjax._data.series import Series, read_series
from bellmanjax._data.tables import require_pandas
from bellmanjax._estimation.fitting import fit
from bellmanjax._estimation.start import Unbuilt, read_start
from bellmanjax._filtering.filtering import filter
from bellmanjax._model.gaussian import Gaussian
from bellmanjax._model.model import Model, whole_number
from bellmanjax._prediction.forecasting import Forecast, forecast
from bellmanjax._step.method import DEFAULT, Method
from bellmanjax._step.state import FilterState


def crps(law: Any, y: Float[np.ndarray, "steps *p"]) -> Float[np.ndarray, "steps *p"]:
    """The continuous ranked probability score E|X - y| - E|X - X'| / 2, for X, X' from `law`."""
    with np.errstate(all="ignore"):
        if isinstance(law, Gaussian):
            std, miss = np.asarray(law.std), y - np.asarray(law.mean)
            spread = (2 * np.exp(-((miss / std) ** 2) / 2) / 2**0.5 - 1) / np.pi**0.5
            return np.where(
                std == 0, abs(miss), miss * special.erf(miss / std / 2**0.5) + std * spread
            )
        draws = np.sort(np.asarray(law._marginal_draws), axis=0)
        count = len(draws)
        # Over sorted draws, the mean of |X - X'| / 2 for all distinct pairs is a weighted sum.
        ranks = (2 * np.arange(count) + 1 - count) / (count * (count - 1))
        return np.abs(draws - y).mean(axis=0) - np.tensordot(ranks, draws, 1)


@with_precise_methods
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """The result of `backtest`. Its scores are averages over all that was observed.

    Attributes:
        origins: How many rows each forecast saw.
        forecasts: The `Forecast` from each origin.
        y: What happened, by origin and step ahead.
        converged: Whether the fit behind each forecast converged.
    """

    origins: np.ndarray
    forecasts: list[Forecast]
    y: Float[np.ndarray, "origins horizon *p"]
    converged: np.ndarray
    _log_scores: Float[np.ndarray, "origins horizon"]
    _labels: Labels | None

    @property
    def method(self) -> Method:
        """The method that was used, with its order settled."""
        return self.forecasts[0].method

    def _each(self, read: Any) -> np.ndarray:
        return np.array([read(ahead.y) for ahead in self.forecasts]).reshape(self.y.shape)

    def _crps(self) -> np.ndarray:
        pairs = zip(self.forecasts, self.y, strict=True)
        return np.reshape([crps(f.y, y.reshape(f.y.mean.shape)) for f, y in pairs], self.y.shape)

    def _ends(self, level: float) -> list[np.ndarray]:
        return [self._each(lambda law, k=k: law.interval(level)[k]) for k in range(2)]

    def _average(self, scores: np.ndarray) -> float:
        is_observed = ~np.isnan(self.y).reshape(*scores.shape, -1).all(axis=-1)
        return float(np.mean(scores[is_observed]))

    @property
    def mae(self) -> float:
        """The mean absolute error of the median, which is the forecast that minimises it."""
        return self._average(np.abs(self._each(lambda law: law.median) - self.y))

    @property
    def crps(self) -> float:
        """The continuous ranked probability score, in the units of y. Lower is better."""
        return self._average(self._crps())

    @property
    def log_score(self) -> float:
        """The log of the predictive density, of all columns together. Higher is better."""
        return self._average(self._log_scores)

    def coverage(self, level: float = 0.95) -> float:
        """The share of outcomes inside the central intervals, their ends included."""
        lower, upper = self._ends(level)
        return self._average(
            np.where(np.isnan(lower), np.nan, (lower <= self.y) & (self.y <= upper))
        )

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame with a row for each origin, step ahead and column of y.

        `origin` labels the last row that the forecast saw, and `time` the row that it is of.
        """
        labels, cells = self._labels or Labels(), np.indices(self.y.shape).reshape(self.y.ndim, -1)
        last, ahead = self.origins[cells[0]] - 1, cells[1] + 1
        times = np.arange(last.max() + ahead.max() + 1) if labels.index is None else labels.index
        table = {"origin": times[last], "horizon": ahead, "time": times[last + ahead]}
        if self.y.ndim > 2:
            table["column"] = (
                cells[2] if labels.columns is None else np.asarray(labels.columns)[cells[2]]
            )
        median, (lower, upper) = self._each(lambda law: law.median), self._ends(level)
        numbers = {"y": self.y, "mean": self._each(lambda law: law.mean), "median": median}
        numbers |= {"lower": lower, "upper": upper, "absolute_error": np.abs(median - self.y)}
        numbers |= {"crps": self._crps(), "log_score": self._log_scores[cells[0], cells[1]]}
        return require_pandas().DataFrame(table | {k: v.ravel() for k, v in numbers.items()})

    def __repr__(self) -> str:
        return (
            f"Backtest of {len(self.origins)} origins, up to {self.y.shape[1]} ahead: MAE "
            f"{self.mae:.4g}, CRPS {self.crps:.4g}, log score {self.log_score:.4g}, coverage of "
            f"90% intervals {self.coverage(0.9):.1%}"
        )


def _rows(series: Series, rows: Any) -> Series:
    return jax.tree.map(lambda leaf: leaf[rows], series)


def _known_at(series: Series, origin: int) -> Series:
    """The series with no value from `origin` on. It keeps its shape, so nothing compiles again."""
    times = np.arange(len(series.y))
    known = _rows(series, np.minimum(times, origin - 1))
    known.y[origin:] = np.nan  # type: ignore[index]
    return known


def _log_scores(model: Model, state: FilterState, future: Series, ahead: Forecast) -> np.ndarray:
    """Each future row's log predictive density, from filtering with all other rows missing."""
    scores, spreads = np.full(len(future.y), np.nan), np.asarray(ahead.y.interval(0.5))
    for step, row in enumerate(np.asarray(future.y)):
        if not np.isnan(row).all() and np.isfinite(spreads[:, step]).all():
            alone = np.full_like(future.y, np.nan)
            alone[step] = row
            run = filter(
                model, alone, inputs=future.inputs, method=Method(order="moments"), state=state
            )
            scores[step] = np.asarray(run.log_likelihood_terms)[step]
    return scores


@follows_y
def backtest(
    build: Any,
    y: Any,
    start: dict[str, Any] | None = None,
    *,
    horizon: int,
    initial: int,
    step: int = 1,
    refit: int = True,
    inputs: Any = None,
    method: Method = DEFAULT,
    log_prior: Any = None,
    key: PRNGKeyArray | None = None,
    draws: int = 4000,
    progress: bool = False,
) -> Backtest:
    """Fit and forecast from one origin after another, for as long as a whole horizon is left.

    A forecast sees no later y, and no later inputs but those of its own steps.

    Args:
        build: As in `fit`.
        y: The observations.
        start: As in `fit`. A ready-made model takes its own from the rows that it may see.
        horizon: How far ahead each forecast goes.
        initial: How many rows the first forecast sees.
        step: How many rows lie between origins.
        refit: Fit again at every origin, at every so many, or if false only at the first. Between
            fits it only filters.
        inputs: As in `filter`.
        method: As in `filter`.
        log_prior: As in `fit`.
        key: As in `forecast`.
        draws: As in `forecast`.
        progress: Whether to show a progress bar.
    """
    horizon, initial = whole_number(horizon, "horizon", 1), whole_number(initial, "initial", 1)
    series, labels = read_series(y, inputs, Unbuilt(build, start))
    if is_staged(series):
        raise TypeError("bj.backtest loops in Python, so call it outside jit and vmap.")
    series, length = jax.tree.map(np.asarray, series), len(series.y)
    origins = np.arange(initial, length - horizon + 1, whole_number(step, "step", 1))
    if not len(origins):
        raise ValueError(f"y has {length} rows, but initial + horizon is {initial + horizon}.")
    every = whole_number(int(refit) if isinstance(refit, np.bool_) else refit, "refit", 0)
    refits = set(origins[:: every or len(origins)].tolist())
    key = jax.random.key(0) if key is None else key
    forecasts, outcomes, verdicts, scores, warned = [], [], [], [], []
    options: Any = {"method": method, "log_prior": log_prior, "progress": False}
    for origin in tqdm(origins.tolist(), disable=not progress, unit=" origins"):
        with collecting() as caught:
            if origin in refits:
                past = _rows(series, slice(origin))
                values = read_start(build, start, _known_at(series, origin))
                with sharing_code_up_to(max(refits)):
                    fitted = fit(build, past.y, values, inputs=past.inputs, **options)
                    model = fitted.model
                    state = fitted._last_state()
            else:
                news = _rows(series, slice(origin - step, origin))
                state = filter(model, news.y, inputs=news.inputs, method=method, state=state).state
            future = _rows(series, slice(origin, origin + horizon))
            own = jax.random.fold_in(key, origin)
            ahead = forecast(
                model, state, horizon, key=own, inputs=future.inputs, draws=draws, method=method
            )
            scores.append(_log_scores(model, state, future, ahead))
        index = None if labels is None or labels.index is None else labels.index[origin:][:horizon]
        forecasts.append(attach(ahead, labels and dataclasses.replace(labels.names, index=index)))
        outcomes.append(future.y)
        verdicts.append(bool(fitted.converged))
        warned += [(origin, caught[0])] if caught else []
    if warned:
        origin, first = warned[0]
        where = f"At {len(warned)} of {len(origins)} origins, first after {origin} rows"
        warn(f"{where}: {first}", type(first))
    return Backtest(
        origins, forecasts, np.array(outcomes), np.array(verdicts), np.array(scores), labels
    )
