"""Series that share a model, padded to a few lengths."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bellmanjax._backend.cpu import LANES
from bellmanjax._backend.stacks import merged, stacked, take
from bellmanjax._data.padding import lengthened, padded_to
from bellmanjax._data.series import Series
from bellmanjax._estimation.cohort import Single
from bellmanjax._estimation.constraints import Start
from bellmanjax._estimation.likelihood import (
    MOST_KEPT_ENTRIES,
    Evaluation,
    Likelihood,
    last_state,
    lowest_loss,
    measure_path,
)
from bellmanjax._filtering.gaussian import GaussianFilter
from bellmanjax._model.callback import replaced
from bellmanjax._paths.propagation import first_sweep
from bellmanjax._step.state import FilterState
from bellmanjax._tracing.devices import map_on_all_devices

# A fit spends about as long on this many idle rows as on compiling for another length.
_IDLE_ROWS, _MOST_LENGTHS = 100_000, 3


def _padded_lengths(lengths: np.ndarray) -> np.ndarray:
    """Rounded up by under a quarter, so that a table with a few more rows shares the code."""
    strides = np.maximum(8, 2 ** np.log2(lengths).astype(int) // 4)
    rounded = -(-lengths // strides) * strides
    chosen = np.full_like(rounded, rounded.max())
    for _ in range(_MOST_LENGTHS - 1):
        trials = (np.where(rounded <= n, np.minimum(chosen, n), chosen) for n in np.unique(rounded))
        best = min(trials, key=np.sum)
        chosen = best if np.sum(chosen - best) > _IDLE_ROWS else chosen
    return chosen


class _Pathless(Likelihood):
    @property
    def keeps_path(self) -> bool:
        return False


def _of_member(shared: Any, starts: Any, series: Any, *own: Any, work: Any, **options: Any) -> Any:
    return work(replaced(shared, starts=starts, series=series), *own, **options)


class Many:
    """The `Cohort` of `fit_each`. `starts` are stacked."""

    def __init__(self, series: list[Series], starts: list[Start]) -> None:
        self.series, self.starts = series, starts
        self._lengths = _padded_lengths(np.array([len(member.y) for member in series]))
        self._groups: dict[Any, Series] = {}

    def _group(self, length: int, pad: Any) -> tuple[np.ndarray, Series]:
        rows = np.flatnonzero(self._lengths == length)
        if (length, pad) not in self._groups:
            self._groups[length, pad] = stacked([pad(self.series[row], length) for row in rows])
        return rows, self._groups[length, pad]

    def _is_heavy(self, likelihood: Likelihood, filter: GaussianFilter | None) -> bool:
        """Matched moments fill the vector units with their nodes. A later filter serves few."""
        is_long = self._lengths.sum() > _IDLE_ROWS and len(self._lengths) >= 8 * LANES
        is_first = filter is None or filter.may_be_dropped
        return bool(is_long) and is_first and likelihood.setup.method.order != "moments"

    def _has_one_program(self, likelihood: Likelihood) -> bool:
        """Whether the program for the whole path serves the filter's likelihood too.

        Among many series some are likely to need it, and it contains the filter anyway. But it
        stores the path, so it is only for short series.
        """
        is_short = self._lengths.max() * likelihood.build.shapes.size**2 <= MOST_KEPT_ENTRIES
        is_default = likelihood.setup.is_refined and not likelihood.setup.method.checkpoint
        return bool(is_short) and is_default and likelihood.has_whole_path

    def _evaluated(self, likelihood: Likelihood, *each: Any, **options: Any) -> Any:
        if self._has_one_program(likelihood):
            propagates = np.bool_(likelihood.setup.likelihood == "propagation")
            likelihood = replaced(likelihood.using(likelihood="propagation"), propagates=propagates)
        return self.map(Likelihood.evaluate, likelihood, *each, **options)

    def lowest_losses(self, likelihood: Likelihood, rows: np.ndarray) -> np.ndarray:
        return np.array([lowest_loss(np, self.series[row].y) for row in rows])

    def map(
        self,
        work: Callable[..., Any],
        likelihood: Likelihood,
        rows: np.ndarray,
        *own: Any,
        with_data: bool = True,
        **options: Any,
    ) -> Any:
        shared = replaced(_Pathless(**vars(likelihood)), starts=None, series=None)
        pad = lengthened if likelihood.setup.likelihood == "laplace" else padded_to
        lengths, parts = self._lengths[rows] * with_data, []
        for length in np.unique(lengths):
            mask, series = lengths == length, None
            if with_data:
                members, group = self._group(length, pad)
                series = take(group, np.searchsorted(members, rows[mask]))
                options["is_heavy"] = self._is_heavy(likelihood, options.get("filter"))
            each = take(self.starts, rows[mask]), series, *take(own, mask)
            parts.append(
                (
                    mask,
                    map_on_all_devices(
                        _of_member, shared, *each, work=work, among=len(self.series), **options
                    ),
                )
            )
        return merged(parts)

    def evaluate(
        self, likelihood: Likelihood, rows: np.ndarray, points: Any, *, filter: GaussianFilter
    ) -> Evaluation:
        return self._evaluated(likelihood, rows, points, part=0, filter=filter)

    def measures(
        self, likelihood: Likelihood, rows: np.ndarray, points: Any, **options: Any
    ) -> np.ndarray:
        if options["measure"] is first_sweep and self._has_one_program(likelihood):
            whole = likelihood.using(likelihood="propagation")
            return self._evaluated(whole, rows, points, part=1, filter=options["filter"]).correction
        return self.map(measure_path, likelihood, rows, points, **options)

    def member(self, likelihood: Likelihood, row: int) -> Single:
        own = replaced(likelihood, starts=take(self.starts, row), series=self.series[row])
        return Single(own, replaced(own, series=lengthened(own.series, self._lengths[row])))

    def last_states(
        self, likelihood: Likelihood, rows: np.ndarray, points: Any, *, filter: GaussianFilter
    ) -> FilterState:
        """From the search's own program, unless that stops at the last observation."""
        if filter.integrates_transition:
            return self.map(last_state, likelihood, rows, points, filter=filter)
        return self._evaluated(likelihood, rows, points, part=1, filter=filter).state
