"""The result of `fit_each`."""

import copy
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from bellmanjax._backend.caller import warn
from bellmanjax._backend.progress import counting
from bellmanjax._backend.stacks import merged, overwrite, stacked, take
from bellmanjax._data.labels import Labelled, Labels, attach
from bellmanjax._data.needs import Needs
from bellmanjax._data.precision import (
    with_precise_methods,
)
from bellmanjax._data.series import read_future as read_ahead
from bellmanjax._data.tables import require_pandas
from bellmanjax._estimation.cohort import by_stage
from bellmanjax._estimation.errors import interval_within
from bellmanjax._estimation.estimating import Options
from bellmanjax._estimation.likelihood import Likelihood, Setup
from bellmanjax._estimation.refining import Estimates, estimate_each, restarts
from bellmanjax._estimation.reporting import advise, raise_if_unfit
from bellmanjax._estimation.result import Fit
from bellmanjax._estimation.ridges import without_law
from bellmanjax._estimation.table import elements_of
from bellmanjax._filtering.filtering import check_smoothable
from bellmanjax._many import verdicts
from bellmanjax._many.cohort import Many
from bellmanjax._many.forecasts import Forecasts, laws_ahead, with_columns
from bellmanjax._many.reading import Member, Names, form_of, one_each, read_future
from bellmanjax._model.callback import callbacks, replaced
from bellmanjax._prediction.forecasting import read_sizes
from bellmanjax._prediction.simulation import check_key
from bellmanjax._step.method import Method
from bellmanjax._step.outcome import ConvergenceWarning
from bellmanjax._step.state import FilterState

# Dates without a calendar are those of a model that reads the gaps.
_ANY_DATES = SimpleNamespace(_needs=Needs("free"))


@with_precise_methods
class Fits:
    """The result of `fit_each`. It has a length, and iterates over the keys in sorted order.

    `fits[key]` is that series' ordinary `Fit`. For a series that has none, it raises the error
    that says why.
    """

    def __init__(
        self,
        members: dict[Any, Member],
        names: Names,
        cohort: Many,
        functions: tuple[Any, Any],
        setup: Setup,
        search: Callable[[Likelihood], tuple[Estimates, int]],
    ) -> None:
        self._members, self._names, self._cohort = members, names, cohort
        self._functions, self._setup = functions, setup
        sound = [key for key, member in members.items() if not member.fault]
        # Each key's row in the cohort and in the estimates.
        self._rows = {key: row for row, key in enumerate(sound)}
        likelihood = self._likelihood()
        self._setup = likelihood.setup
        (self._found, self._is_whole, self._simulated), self._budget = search(likelihood)

    @property
    def method(self) -> Method:
        """As `Fit.method`, for all series."""
        return self._setup.method

    def _likelihood(self, row: int = 0) -> Likelihood:
        """It is traced again, since a trace cannot be pickled."""
        own = take(self._cohort.starts, row), self._cohort.series[row]
        return Likelihood.of(*self._functions, *own, self._setup)

    @property
    def _sample_of_arrays(self) -> Any:
        return self._found.log_likelihood

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._members)

    def __contains__(self, key: Any) -> bool:
        return key in self._members

    def _fit(self, key: Any) -> tuple[Fit, Likelihood]:
        row = self._rows[key]
        likelihood, found = self._likelihood(row), jax.device_put(take(self._found, row))
        likelihood = (
            likelihood.using(likelihood="propagation") if self._is_whole[row] else likelihood
        )
        likelihood = replaced(likelihood, starts=jax.device_put(likelihood.starts))
        fit = Fit._of(found, *self._functions, likelihood)
        if row in self._simulated:
            fit = replaced(fit, _error=jax.device_put(self._simulated[row].error))
        return attach(fit, self._members[key].labels), likelihood

    def __getitem__(self, key: Any) -> Fit:
        if key not in self._members:
            raise KeyError(f"There is no series {key!r}. The first key is {next(iter(self))!r}.")
        try:
            if self._members[key].fault:
                raise ValueError(self._members[key].fault)
            (fit, likelihood), row = self._fit(key), self._rows[key]
            raise_if_unfit(fit, likelihood, self._found.fault[row])
        except ValueError as error:
            raise ValueError(f"The series {key!r} has no fit. {error}") from None
        advise(fit, likelihood, self._budget)
        if not (self._is_whole[row] or row in self._simulated):
            return fit
        state = jax.device_put(take(self._last_states(np.array([row])), 0))
        return attach(replaced(fit, _state=state), fit._labels)

    def _last_states(self, rows: np.ndarray) -> FilterState:
        """As each row's own likelihood believes them to be."""
        likelihood, parts = self._likelihood(), []
        for is_whole in np.unique(self._is_whole[rows]):
            own = rows[mask := self._is_whole[rows] == is_whole]
            kind = likelihood.using(likelihood="propagation" if is_whole else "filter")
            # The Laplace likelihood's certificate says nothing of the filter.
            stages = self._found.safeguarded[own] | (self._setup.likelihood == "laplace")
            points = self._found.optimum.point[own]
            parts.append((mask, by_stage(self._cohort.last_states, kind, own, stages, points)))
        states = merged(parts)
        for j in np.flatnonzero(np.isin(rows, list(self._simulated))):
            believed = self._simulated[rows[j]].believed(take(states, j))
            states = overwrite(states, j, jax.device_get(believed))
        return states

    def _for_all(self, values: Any, blank: Any) -> np.ndarray:
        """From the cohort's rows to all series."""
        whole = np.full((len(self), *values.shape[1:]), blank, values.dtype)
        whole[[key in self._rows for key in self]] = values
        return whole

    def _keys(self, repeats: int) -> Any:
        by = "series" if self._names.by is None else self._names.by
        keys = list(self) if isinstance(by, list) else [(key,) for key in self]
        frame = require_pandas().DataFrame(keys, columns=by if isinstance(by, list) else [by])
        return frame.loc[frame.index.repeat(repeats)].reset_index(drop=True)

    @property
    def converged(self) -> Any:
        """Whether each fit did: a pandas Series by key for a table, and else an array."""
        flags = self._for_all(self._found.converged, False)
        if self._names.by is None:
            return flags
        keys = self._keys(1).set_index(self._names.by).index
        return require_pandas().Series(flags, keys, name="converged")

    def _problems(self) -> dict[Any, str]:
        rows = {key: self._rows.get(key) for key in self}
        return {k: verdicts.problem(m, self._found, rows[k]) for k, m in self._members.items()}

    def _reported(self) -> "Fits":
        verdicts.sum_up(self._problems(), self._has_fit(), len(self))
        return self

    def _has_fit(self) -> dict[Any, bool]:
        is_fit = np.isfinite(self._found.log_likelihood) & (self._found.observations > 0)
        return dict(zip(self, self._for_all(is_fit, False).tolist(), strict=True))

    def to_frame(self, level: float = 0.95) -> Any:
        """A long DataFrame with a row for each series and parameter.

        Beside the columns of `Fit.to_frame` it has the series' `log_likelihood`, whether it
        `converged`, and any `problem` in words. A series with no fit has NaN.
        """
        found, elements = self._found, elements_of(self._fit(next(iter(self._rows)))[0])
        columns = []
        for start, value, error in zip(
            self._cohort.starts, found.values, found.errors, strict=True
        ):
            # With the series last, each one's own bounds broadcast as they do for it alone.
            start, value, error = jax.tree.map(
                lambda x: np.moveaxis(x, 0, -1), (start, value, error)
            )
            columns.append(
                np.stack([value, error, *interval_within(start, value, error, level)], -1)
            )
        table = np.stack([columns[k][index] for _, k, index, _ in elements], axis=1)
        frame, has_fit = self._keys(len(elements)), np.array(list(self._has_fit().values()))
        shown: dict[str, Any] = {"parameter": [element[0] for element in elements] * len(self)}
        table = np.where(has_fit[:, None, None], self._for_all(table, np.nan), np.nan)
        shown |= zip(
            ["estimate", "std_error", "lower", "upper"], table.reshape(-1, 4).T, strict=True
        )
        each: dict[str, Any] = {
            "log_likelihood": np.where(has_fit, self._for_all(found.log_likelihood, 0), np.nan),
            "converged": np.asarray(self.converged),
            "problem": list(self._problems().values()),
        }
        shown |= {name: np.repeat(x, len(elements)) for name, x in each.items()}
        return with_columns(frame, shown)

    def refine(self, *, progress: bool | None = None) -> "Fits":
        """New fits from these estimates, each as `Fit.refine` makes it."""
        likelihood, has_fit = self._likelihood(), self._has_fit()
        rows = np.array([row for key, row in self._rows.items() if has_fit[key]], int)
        rows = rows[~np.isin(rows, list(self._simulated))]
        if likelihood.is_exact or self._setup.is_refined or not len(rows):
            return self
        forward, result = likelihood.by_default(), copy.copy(self)
        options = Options.of(forward)
        with counting(progress, len(rows)) as count_done, np.errstate(all="ignore"):
            first = restarts(self._cohort, forward, rows, take(self._found.optimum, rows))
            new = estimate_each(self._cohort, forward, rows, first, options, count_done)
        result._found, result._is_whole = overwrite((self._found, self._is_whole), rows, new[:2])
        result._simulated = self._simulated | new.simulated
        result._setup, result._budget = forward.setup, options.budget
        return result._reported()

    def _futures(self, steps: int, inputs: Any) -> dict[Any, Member]:
        """Each series' future inputs and labels."""
        given: dict[Any, Any] = {}
        if inputs is not None and self._names.by is None:
            given = {k: (x, None) for k, x in enumerate(one_each(inputs, len(self), "inputs"))}
        elif inputs is not None:
            labels = self._members[next(iter(self._rows))].labels
            given = read_future(inputs, self._names, labels or Labels())
        futures, known = {}, {}
        for key, member in self._members.items():
            futures[key] = future = Member(fault=member.fault)
            labels, (own, times) = member.labels or Labels(), given.get(key, (None, None))
            with future.listening():
                if id(labels) not in known:
                    known[id(labels)] = labels, labels.ahead(None, steps)
                future.labels = known[id(labels)][1]
                if inputs is None or member.fault:
                    continue
                if own is None:
                    raise ValueError("It has no future inputs.")
                if times is not None and labels.calendar is None:
                    future.labels = labels.ahead(times, steps, _ANY_DATES)
                elif times is not None and list(times) != list(future.labels.index):
                    due = future.labels.index
                    raise ValueError(f"Its inputs need one row a step, from {due[0]} to {due[-1]}.")
                state = attach(Labelled(), labels)
                future.series = jax.device_get(read_ahead(own, steps, None, None, state)[0])
                if form_of(future.series, 1) != form_of(member.series.inputs, 1):
                    raise ValueError("Its future inputs differ in form from the fitted ones.")
                if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(future.series)):
                    raise ValueError("Its future inputs hold NaN.")
        return futures

    def forecast(
        self, steps: int, *, inputs: Any = None, key: PRNGKeyArray | None = None, draws: int = 1000
    ) -> Forecasts:
        """Forecast each series from its own end. One warning sums up those that are doubtful.

        A family under a linear Gaussian transition needs no simulation: its law comes from
        quadrature over the signal.

        Args:
            steps: How far ahead.
            inputs: The future inputs, in the form that `fit_each` got: a long table with the
                columns `by`, `time` and `inputs`, or an item for each series.
            key: As in `forecast`.
            draws: How many paths to simulate for each series, where that is needed.
        """
        steps, draws = read_sizes(steps, draws)
        likelihood, has_fit = self._likelihood(), self._has_fit()
        check_smoothable(model := likelihood.build.shapes)
        if key is not None:
            check_key(key)
        if (wanted := any(f.takes_inputs for f in callbacks(model))) and inputs is None:
            raise ValueError("The model depends on inputs. Pass their future values as inputs=...")
        futures = self._futures(steps, inputs if wanted else None)
        problems = {name: future.fault for name, future in futures.items() if has_fit[name]}
        if not (ready := [name for name, fault in problems.items() if not fault]):
            raise ValueError(f"No series can be forecast. {verdicts.listed(problems)}".strip())
        rows = np.array([self._rows[name] for name in ready])
        future = stacked([futures[name].series for name in ready])
        own = take(self._found.values, rows), self._last_states(rows), future
        options: Any = {"setup": self._setup, "steps": steps, "draws": draws}
        laws, is_doubtful = laws_ahead(self._functions[0], key, *own, **options)
        unknown = np.zeros(laws.mean.shape, bool)
        for j in np.flatnonzero(self._found.findings.unidentified[rows].any(axis=1)):
            options = {"inputs": futures[ready[j]].series, "key": key, "draws": draws}
            unknown[j] = self._fit(ready[j])[0]._unidentified_in(take(laws, j), steps, options)
        laws = without_law(laws, unknown) if unknown.any() else laws
        is_lost = ~np.isfinite(laws.mean + np.asarray(laws.std)).reshape(len(rows), -1).all(axis=1)
        for j in np.flatnonzero(is_lost | is_doubtful):
            problems[ready[j]] = verdicts.VAGUE
        if count := sum(map(bool, problems.values())):
            message = f"{count} of {len(self)} forecasts are missing or doubtful."
            warn(f"{message} {verdicts.listed(problems)}", ConvergenceWarning)
        has_law = np.array([problems.get(name, "no fit") in ("", verdicts.VAGUE) for name in self])
        columns = (self._members[ready[0]].labels or Labels()).columns
        return Forecasts(self._ahead(futures, steps), laws, has_law, columns)

    def _ahead(self, futures: dict[Any, Member], steps: int) -> Any:
        """A frame of the keys, the times where they are known, and the horizons."""
        frame, pandas = self._keys(steps), require_pandas()
        indexes: list[Any] = [future.labels and future.labels.index for future in futures.values()]
        known = [j for j, x in enumerate(indexes) if x is not None and x.name != "horizon"]
        if known:
            rows = np.add.outer(np.multiply(known, steps), np.arange(steps)).ravel()
            times = indexes[known[0]].append([indexes[j] for j in known[1:]])
            frame["time" if self._names.time is None else self._names.time] = pandas.Series(
                times, rows
            )
        return with_columns(frame, {"horizon": np.tile(np.arange(1, steps + 1), len(self))})

    def __repr__(self) -> str:
        return f"Fits of {len(self):,} series, of which {self._found.converged.sum():,} converged"
