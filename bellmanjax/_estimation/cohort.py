"""The series of an ordinary fit. The search is written for many, and one is a cohort of one."""

import contextlib
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from bellmanjax._estimation.estimating import lowest_loss
from bellmanjax._estimation.hindsight import first_correction
from bellmanjax._estimation.likelihood import Byproducts, Evaluation, Likelihood, evaluate
from bellmanjax._estimation.sharding import is_worth_sharding, sharded_gradient
from bellmanjax._estimation.stacks import as_one_row, merged, take
from bellmanjax._filtering.gaussian import GaussianFilter


class Cohort(Protocol):
    """Series that share a model, each with parameters of its own. `rows` pick some of them.

    A `likelihood` gives the model and the options. Arguments and results have a row for each.
    """

    def lowest_losses(self, likelihood: Likelihood, rows: np.ndarray) -> np.ndarray:
        """Below these a series has no best fit."""

    def map(
        self,
        work: Callable[..., Any],
        likelihood: Likelihood,
        rows: np.ndarray,
        *own: Any,
        with_data: bool = True,
        **options: Any,
    ) -> Any:
        """`work(likelihood, *own, **options)` for each row, with that row's starts and data."""

    def evaluate(
        self, likelihood: Likelihood, rows: np.ndarray, points: Any, *, filter: GaussianFilter
    ) -> Evaluation: ...

    def corrections(
        self, likelihood: Likelihood, rows: np.ndarray, points: Any, *, filter: GaussianFilter
    ) -> np.ndarray:
        """Each row's `first_correction`."""


def by_stage(
    run: Callable[..., Any], likelihood: Likelihood, rows: np.ndarray, stages: Any, *own: Any
) -> Any:
    """`run(likelihood, rows, *own, filter=...)`, for each row by the filter at its stage."""
    filters, parts = likelihood.filters, []
    stages = np.broadcast_to(np.minimum(stages, len(filters) - 1), rows.shape)
    for stage in set(stages.tolist()):
        mask = stages == stage
        parts.append((mask, run(likelihood, rows[mask], *take(own, mask), filter=filters[stage])))
    return merged(parts)


def _kind(likelihood: Likelihood) -> tuple[str, Any]:
    """All that changes during a fit."""
    return likelihood.setup.likelihood, likelihood.setup.method.order


class Alone(contextlib.ExitStack):
    """The cohort of `bj.fit`: one series, or one panel. It remembers each last evaluation.

    Args:
        show: It is called with each loss.
        across_processes: Whether a panel is shared with other processes.
    """

    def __init__(
        self, show: Callable[[Any], None] = lambda _: None, across_processes: bool = False
    ) -> None:
        super().__init__()
        self._show, self._across_processes = show, across_processes
        self._ready, self._sharded, self._last = (
            dict[Any, Any](),
            dict[Any, Any](),
            dict[Any, Any](),
        )

    def ready(self, likelihood: Likelihood) -> Likelihood:
        if (kind := _kind(likelihood)) not in self._ready:
            self._ready[kind] = likelihood.for_host()
            if is_worth_sharding(likelihood, self._across_processes):
                sharing = sharded_gradient(likelihood, self._across_processes)
                self._sharded[kind] = self.enter_context(sharing)
        return self._ready[kind]

    def lowest_losses(self, likelihood: Likelihood, rows: np.ndarray) -> np.ndarray:
        return as_one_row(lowest_loss(np, likelihood.series.y))

    def map(
        self,
        work: Callable[..., Any],
        likelihood: Likelihood,
        rows: np.ndarray,
        *own: Any,
        with_data: bool = True,
        **options: Any,
    ) -> Any:
        return as_one_row(work(self.ready(likelihood), *take(own, 0), **options))

    def evaluate(
        self, likelihood: Likelihood, rows: np.ndarray, points: Any, *, filter: GaussianFilter
    ) -> Evaluation:
        ready, kind = self.ready(likelihood), _kind(likelihood)
        if kind in self._sharded:
            found = self._sharded[kind](points[0], filter)
        else:
            found, byproducts = evaluate(ready, points[0], filter=filter)
            self._last[kind] = (points[0].tobytes(), filter), byproducts
        self._show(found.value)
        return as_one_row(found)

    def byproducts(self, likelihood: Likelihood, point: Any, filter: GaussianFilter) -> Byproducts:
        """Those of the last evaluation, if it was this one."""
        last = self._last.get(_kind(likelihood))
        if last is not None and last[0] == (point.tobytes(), filter):
            return last[1]
        return evaluate(self.ready(likelihood), point, filter=filter)[1]

    def corrections(
        self, likelihood: Likelihood, rows: np.ndarray, points: Any, *, filter: GaussianFilter
    ) -> np.ndarray:
        ready = self.ready(likelihood)
        kept = self.byproducts(likelihood, points[0], filter).kept if ready.keeps_path else None
        return as_one_row(first_correction(ready, points[0], kept, filter=filter))
