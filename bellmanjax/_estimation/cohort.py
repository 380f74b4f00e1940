"""The series of an ordinary fit, and the loss that its search evaluates.

The search is written for a `Cohort` of many series, and `bj.fit` has a cohort of one, `Alone`.
`Objective` decides which filter of the plan evaluates each series.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Array, Bool

from bellmanjax._backend.stacks import as_one_row, merged, overwrite, take
from bellmanjax._data.padding import lengthened, longest_shared
from bellmanjax._data.series import Series
from bellmanjax._estimation.likelihood import (
    Byproducts,
    Evaluation,
    Likelihood,
    Notes,
    evaluate,
    lowest_loss,
    measure_path,
)
from bellmanjax._filtering.gaussian import GaussianFilter
from bellmanjax._model.callback import replaced
from bellmanjax._step.outcome import Status
from bellmanjax._tracing.devices import Tiling, map_on_devices

# How many uncertified points a search may step back from: in a row, and in all.
_PATIENCE, _TOTAL_PATIENCE = 3, 12


def _of_share(
    shared: tuple[Likelihood, Array, float],
    series: Series,
    counts: Bool[Array, " series"],
    *,
    filter: GaussianFilter,
) -> Evaluation:
    likelihood, free, prior_weight = shared
    return replaced(likelihood, series=series).evaluate(free, counts, prior_weight, filter=filter)[
        0
    ]


def _of_panel(
    likelihood: Likelihood, free: np.ndarray, filter: GaussianFilter, across_processes: bool
) -> Evaluation:
    """A panel's loss and gradient, summed over devices and processes. All get the same sum."""
    count, here = len(likelihood.series.y), jax.process_index()
    processes = range(jax.process_count()) if across_processes else [here]
    most = min(len(jax.local_devices(process)) for process in processes)
    devices = jax.local_devices()[: min(most, -(-count // len(processes)))]
    shares = len(devices) * len(processes)
    # The last shares are filled up with the last series, which does not count again.
    rows = np.arange(-(-count // shares) * shares).reshape(len(processes), len(devices), -1)
    rows = rows[processes.index(here)]
    series = take(jax.device_get(likelihood.series), np.minimum(rows, count - 1))
    shared = replaced(likelihood, series=None), free, 1 / shares
    tiling = Tiling((*devices,), 1, 1)
    found = map_on_devices(_of_share, shared, (series, rows < count), tiling, filter=filter)
    if across_processes:
        found = multihost_utils.process_allgather(found, tiled=True)
    values, gradients, notes = jax.device_get(found)
    each = Notes.of(notes)
    first = np.argmax(each.code >= Status.UNDEFINED)
    totals = each.narrow.any(), each.counted.sum(), each.certified.all(), each.flagged.sum()
    place = each.place[first] + first * series.y.shape[1] * series.y.shape[2]
    notes = Notes(*totals, each.code[first], place).packed(values)
    return Evaluation(values.sum(), gradients.sum(0), notes)


class Single(NamedTuple):
    """One row's likelihood; the same with missing rows added, to share code; and its progress."""

    likelihood: Likelihood
    padded: Likelihood
    show: Callable[[Any], None] = lambda _: None


class Cohort(Protocol):
    """Series that share a model, each with parameters of its own. `rows` pick some of them.

    A `likelihood` gives the model and the options. Arguments and results have a row for each.
    """

    def lowest_losses(self, likelihood: Likelihood, rows: np.ndarray) -> np.ndarray:
        """Each row's `lowest_loss`, below which its likelihood is taken to have no maximum."""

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

    def measures(
        self, likelihood: Likelihood, rows: np.ndarray, points: Any, **options: Any
    ) -> np.ndarray:
        """`measure_path` for each row."""

    def member(self, likelihood: Likelihood, row: int) -> Single: ...


def by_stage(
    run: Callable[..., Any], likelihood: Likelihood, rows: np.ndarray, stages: Any, *own: Any
) -> Any:
    """`run(likelihood, rows, *own, filter=...)`, for each row by the filter at its stage."""
    return _by_filter(run, likelihood, likelihood.filters, rows, stages, *own)


def _by_filter(
    run: Callable[..., Any],
    likelihood: Likelihood,
    filters: Any,
    rows: np.ndarray,
    stages: Any,
    *own: Any,
) -> Any:
    parts = []
    stages = np.broadcast_to(np.minimum(stages, len(filters) - 1), rows.shape)
    for stage in set(stages.tolist()):
        mask = stages == stage
        parts.append((mask, run(likelihood, rows[mask], *take(own, mask), filter=filters[stage])))
    return merged(parts)


def _kind(likelihood: Likelihood) -> tuple[str, Any]:
    """The only choices that change during a fit: the kind of likelihood and the order."""
    return likelihood.setup.likelihood, likelihood.setup.method.order


class Alone:
    """The cohort of `bj.fit`: one series, or one panel.

    It keeps the byproducts of each likelihood's last evaluation. For a short series those include
    the path, so that no later verb has to compile a filter.

    Args:
        show: It is called with each loss.
        across_processes: Whether a panel is shared with other processes.
    """

    def __init__(
        self, show: Callable[[Any], None] = lambda _: None, across_processes: bool = False
    ) -> None:
        self._show, self._across_processes = show, across_processes
        self._ready, self._last = dict[Any, Any](), dict[Any, Any]()

    def ready(self, likelihood: Likelihood) -> Likelihood:
        if (kind := _kind(likelihood)) not in self._ready:
            self._ready[kind] = likelihood.for_host()
        return self._ready[kind]

    def _is_spread(self, likelihood: Likelihood) -> bool:
        """Whether it is a panel that several devices or processes can share."""
        has_several = min(len(likelihood.series.y), jax.local_device_count()) > 1
        is_free = jax.sharding.get_abstract_mesh().empty
        return likelihood.setup.panel and (self._across_processes or (has_several and is_free))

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
        if self._is_spread(likelihood):
            found = _of_panel(ready, points[0], filter, self._across_processes)
        else:
            found, byproducts = evaluate(ready, points[0], filter=filter)
            self._last[kind] = (points[0].tobytes(), filter), byproducts
        self._show(found.value)
        return as_one_row(found)

    def byproducts(self, likelihood: Likelihood, point: Any, filter: GaussianFilter) -> Byproducts:
        """The byproducts at `point`, from the last evaluation if that was the same."""
        last = self._last.get(_kind(likelihood))
        if last is not None and last[0] == (point.tobytes(), filter):
            return last[1]
        return evaluate(self.ready(likelihood), point, filter=filter)[1]

    def measures(
        self, likelihood: Likelihood, rows: np.ndarray, points: Any, **options: Any
    ) -> np.ndarray:
        ready, kept = self.ready(likelihood), None
        if ready.keeps_path:
            kept = self.byproducts(likelihood, points[0], options["filter"]).kept
        return as_one_row(measure_path(ready, points[0], kept, **options))

    def member(self, likelihood: Likelihood, row: int) -> Single:
        series = likelihood.series
        if not likelihood.setup.panel:
            series = lengthened(series, longest_shared(series))
        return Single(likelihood, replaced(likelihood, series=series), self._show)


class Objective:
    """Maps parameters to the loss, its gradient and its notes, for the `rows` of a cohort.

    A point without a certificate is first refused with a NaN, so that the search shortens its step.
    A search that keeps meeting such points moves on to the plan's next filter, and stays there. One
    that cannot shorten its steps moves on at once.

    Attributes:
        stages: For each of the rows, its filter's place in the plan.
    """

    def __init__(
        self, cohort: Cohort, likelihood: Likelihood, rows: np.ndarray, may_refuse: bool = False
    ) -> None:
        self._cohort, self._likelihood, self._rows = cohort, likelihood, rows
        # To look these up at each point would take a seventh of a short fit.
        self._filters, self._dtype = likelihood.filters, jnp.result_type(float)
        self._last_stage, self._may_refuse = len(self._filters) - 1, may_refuse
        self.stages, self._refused = np.zeros(len(rows), int), np.zeros(len(rows), int)
        # There is nothing to step back to until a point has been certified.
        self._in_a_row = np.full(len(rows), _PATIENCE)

    @property
    def was_held_back(self) -> np.ndarray:
        """Which searches were refused a point that a later filter could give."""
        return (self._refused > 0) & (self.stages < self._last_stage)

    def _at(self, own: np.ndarray, points: np.ndarray, stages: Any) -> Evaluation:
        rows = self._rows[own]
        return _by_filter(
            self._cohort.evaluate, self._likelihood, self._filters, rows, stages, points
        )

    def __call__(self, own: np.ndarray, points: Any) -> Evaluation:
        """`own` says which of the rows the `points` are for."""
        points, stages = np.asarray(points, self._dtype), self.stages[own]
        found = self._at(own, points, stages)
        certified = Notes.of(found.notes).certified
        doubted = (certified == 0) & (stages < self._last_stage)
        # This writes into the notes, from which a fit reports whether the first filter served.
        certified[stages > 0] = 0
        self._in_a_row[own[~doubted]] = 0
        if not doubted.any():
            return found
        refused = doubted & self._may_refuse & (self._in_a_row[own] < _PATIENCE)
        refused &= self._refused[own] < _TOTAL_PATIENCE
        self._in_a_row[own] += refused
        self._refused[own] += refused
        found.value[refused], found.gradient[refused] = np.nan, np.nan
        if (again := doubted & ~refused).any():
            self.stages[own[again]] += 1
            found = overwrite(found, again, self(own[again], points[again]))
        return found
