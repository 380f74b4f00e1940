"""The loss that an ordinary fit searches: which filter of the plan each series is evaluated by."""

from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bellmanjax._estimation.cohort import Cohort, by_stage
from bellmanjax._estimation.likelihood import Evaluation, Likelihood, Notes
from bellmanjax._estimation.stacks import overwrite

# How many uncertified points a search may step back from: in a row, and in all.
_PATIENCE, _TOTAL_PATIENCE = 3, 12
# Once this many searches have met such a point, one of them will need the next filter.
_MANY_REFUSALS = 10


class Objective:
    """From parameters to the loss, its gradient and its notes, for the `rows` of a cohort.

    A point without a certificate is first refused, which makes a search shorten its step. A search
    that keeps meeting such points moves on to the plan's next filter, and stays there. One that may
    not shorten its steps moves on at once.

    Attributes:
        stages: For each of the rows, its filter's place in the plan.
    """

    def __init__(
        self, cohort: Cohort, likelihood: Likelihood, rows: np.ndarray, may_refuse: bool = False
    ) -> None:
        self._cohort, self._likelihood, self._rows = cohort, likelihood, rows
        self._last_stage, self._may_refuse = len(likelihood.filters) - 1, may_refuse
        self.stages, self._refused = np.zeros(len(rows), int), np.zeros(len(rows), int)
        # There is nothing to step back to until a point has been certified.
        self._in_a_row = np.full(len(rows), _PATIENCE)
        self._compiling: list[Future[Any]] = []

    @property
    def was_held_back(self) -> np.ndarray:
        """Which searches were refused a point that a later filter could give."""
        return (self._refused > 0) & (self.stages < self._last_stage)

    def _at(self, own: np.ndarray, points: np.ndarray, stages: Any) -> Evaluation:
        return by_stage(self._cohort.evaluate, self._likelihood, self._rows[own], stages, points)

    def _compile_ahead(self, own: np.ndarray, points: np.ndarray) -> None:
        """Compile the next filter on another core. A failure there comes again, in its place."""
        if self.stages[own].any():
            wait(self._compiling)
        elif not self._compiling and np.count_nonzero(self._refused) >= _MANY_REFUSALS:
            threads, as_here = ThreadPoolExecutor(1), jax.enable_x64(points.itemsize == 8)
            self._compiling.append(threads.submit(as_here(self._at), own[:1], points[:1], 1))
            threads.shutdown(wait=False)

    def __call__(self, own: np.ndarray, points: Any) -> Evaluation:
        """`own` says which of the rows the `points` are for."""
        points, stages = np.asarray(points, jnp.result_type(float)), self.stages[own]
        self._compile_ahead(own, points)
        found = self._at(own, points, stages)
        certified = Notes.of(found.notes).certified
        doubted = (certified == 0) & (stages < self._last_stage)
        # A fit reports whether the first filter made it.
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
