"""The search of an ordinary fit, and its refinement, for each series of a cohort."""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bellmanjax._estimation import refining
from bellmanjax._estimation.curvature import Hessian, Metric
from bellmanjax._estimation.engine import HOST, STAGED, Engine
from bellmanjax._estimation.estimating import (
    Estimate,
    concluded,
    estimate_staged,
    falls_short,
    loss_of,
    lowest_loss,
)
from bellmanjax._estimation.evaluator import Patience
from bellmanjax._estimation.hindsight import correction_of
from bellmanjax._estimation.likelihood import Likelihood, Notes, score_products
from bellmanjax._estimation.optimisers import Bfgs, minimise
from bellmanjax._filtering.forwards import run_forwards
from bellmanjax._many.abreast import abreast
from bellmanjax._many.cohort import Cohort, overwrite
from bellmanjax._many.lanes import stacked, take
from bellmanjax._model.transition import General
from bellmanjax._paths.propagation import can_propagate
from bellmanjax._step.state import FilterState
from bellmanjax._step.status import Status
from bellmanjax._step.step import set_up

Counter = Callable[[int], Any]
# An answer holds the loss, its gradient, and these. An estimate's status holds the last three.
NARROW, COUNTED, CERTIFIED, FLAGGED, CODE, PLACE = range(-6, 0)
_LARGEST_WAVE, _MOST_NUMBERS = 2048, 2**16
# Once this many searches have met a point with no certificate, one will need the other pass.
_MANY_REFUSALS = 10


def _meanwhile(job: Callable[[], Any]) -> Future[Any]:
    """Compile on another core. A failure there comes again, in its place."""
    threads = ThreadPoolExecutor(1)
    future = threads.submit(jax.enable_x64(jnp.result_type(float).itemsize == 8)(job))
    threads.shutdown(wait=False)
    return future


def _tally(likelihood: Likelihood, status: Array) -> Array:
    """How many steps are flagged, and the first invalid one's status and time index."""
    first, idle = jnp.argmax(status >= Status.UNDEFINED), likelihood.series.idle
    place = first - (0 if idle is None else idle.sum())
    return jnp.stack([(status != 0).sum(), status[first], place]).astype(jnp.int32)


def _answer(
    likelihood: Likelihood, point: Array, *, safeguarded: bool
) -> tuple[Float[Array, " k+7"], FilterState]:
    (value, gradient, notes, _), state = likelihood.evaluate_to_end(point, safeguarded)
    parts = [value, gradient, *notes[1:], _tally(likelihood, notes.status)]
    return jnp.concatenate([jnp.ravel(part).astype(point.dtype) for part in parts]), state


def _filtered(likelihood: Likelihood, point: Array, *, safeguarded: bool) -> FilterState:
    method = likelihood.setup.method
    run = lambda *x: run_forwards(set_up(x[0], x[1], method), safeguarded, resumed=True)  # noqa: E731
    return likelihood.over_series(run, point).state


def last_states(
    cohort: Cohort, likelihood: Likelihood, rows: np.ndarray, found: Estimate
) -> FilterState:
    """From the search's own program, unless that stops at the last observation."""
    is_filter, forward = (
        likelihood.setup.likelihood == "filter",
        likelihood.using(likelihood="filter"),
    )
    own = forward, rows, found.safeguarded | (not is_filter), found.optimum.point
    if is_filter and not isinstance(likelihood.build.shapes.trans, General):
        return cohort.by_pass(_answer, *own, part=1)
    return cohort.by_pass(_filtered, *own)


class _Evaluator:
    """`Evaluator` for the `rows` of a cohort."""

    def __init__(self, cohort: Cohort, likelihood: Likelihood, rows: np.ndarray) -> None:
        self._cohort, self._likelihood, self._rows = cohort, likelihood, rows
        self.patience, self.has_changed = Patience(rows.shape), np.zeros(len(rows), bool)
        self._compiling: list[Future[Any]] = []

    def _at(self, own: np.ndarray, points: np.ndarray) -> np.ndarray:
        rows, flags = self._rows[own], self.has_changed[own]
        points = points.astype(jnp.result_type(float))
        at = functools.partial(self._cohort.by_pass, _answer, self._likelihood, part=0)
        if flags.any():
            wait(self._compiling)
        elif not self._compiling and np.count_nonzero(self.patience.refused) >= _MANY_REFUSALS:
            self._compiling.append(_meanwhile(lambda: at(rows[:1], True, points[:1])))
        found = at(rows, flags, points)
        found[flags, CERTIFIED] = 0
        return found

    def __call__(self, own: np.ndarray, points: Any) -> np.ndarray:
        found = self._at(own, points)
        doubted = (found[:, CERTIFIED] == 0) & ~self.has_changed[own]
        doubted &= self._likelihood.passes_differ
        self.patience.accept(own[~doubted])
        found[doubted, :NARROW] = np.nan
        again = np.flatnonzero(doubted)[~self.patience.refuse(own[doubted])]
        if len(again):
            self.has_changed[own[again]] = True
            found[again] = self._at(own[again], points[again])
        return found


def _limits(likelihood: Likelihood, _: Array) -> tuple[Array, Array]:
    loss = loss_of(likelihood, STAGED, None)
    return loss.origin, loss.reach


def _concluded(likelihood: Likelihood, found: Hessian, *rest: Any) -> Estimate:
    extra = found.extra.astype(jnp.int32)
    notes = Notes(extra[FLAGGED], extra[NARROW] != 0, extra[COUNTED], extra[CERTIFIED] != 0)
    result = concluded(
        likelihood, loss_of(likelihood, STAGED, None), found._replace(extra=notes), *rest
    )
    findings = result.findings._replace(flagged_steps=extra[FLAGGED])
    return result._replace(findings=findings, status=extra[FLAGGED:])


def _whole_search(likelihood: Likelihood, first: Array, **options: Any) -> Estimate:
    found = estimate_staged(likelihood, first, **options)
    return found._replace(status=_tally(likelihood, found.status))


def _by_bfgs(
    cohort: Cohort, likelihood: Likelihood, rows: np.ndarray, own: Any, count_done: Counter
) -> Estimate:
    (limits, _, budgets), at = own, _Evaluator(cohort, likelihood, rows)
    shared = loss_of(likelihood, HOST, None)
    loss_at = lambda limits: shared._replace(origin=limits[0], reach=limits[1], lowest=limits[2])  # noqa: E731

    def procedure(own: Any, engine: Engine, answer: Any) -> tuple[Hessian, Metric, Array]:
        def evaluate(point: Array) -> tuple[Array, Array, Array]:
            found = answer(point)
            return found[0], found[1:NARROW], found[NARROW:]

        limits, first, budget = own
        loss = loss_at(limits)._replace(engine=engine, evaluate=evaluate)
        return minimise(loss, first, Bfgs(), budget, np.zeros(-NARROW, first.dtype))

    ends = abreast(procedure, own, at, count_done)
    is_short = falls_short(loss_at(limits), *ends[:2]) & (ends[2] < budgets)
    if len(again := np.flatnonzero(is_short & (at.patience.refused > 0) & ~at.has_changed)):
        at.has_changed[again] = True
        own = take((limits, ends[0].point, budgets - ends[2]), again)
        *found, more = abreast(procedure, own, lambda k, points: at(again[k], points))
        ends = overwrite(ends, again, (*found, more + ends[2][again]))
    products = None
    if likelihood.setup.covariance == "sandwich":
        products = cohort.by_pass(score_products, likelihood, rows, at.has_changed, ends[0].point)
    return cohort.run(_concluded, likelihood, rows, *ends, products, with_data=False)


def search(
    cohort: Cohort,
    likelihood: Likelihood,
    rows: np.ndarray,
    first: Any,
    options: dict[str, Any],
    count_done: Counter,
) -> Estimate:
    """`estimate` for each of the rows, from its starting values or from `first`."""
    origin, reach = cohort.run(_limits, likelihood, rows, rows, with_data=False)
    first = origin if first is None else first
    if options["optimizer"].value != "bfgs" or not likelihood.size:
        # An optax transformation may run the likelihood itself, so it cannot be paused.
        result = cohort.run(_whole_search, likelihood, rows, first, **options)
        count_done(len(rows))
        return result
    limits = origin, reach, np.array([lowest_loss(np, cohort.series[row].y) for row in rows])
    own = limits, first, np.full(len(rows), options["max_evaluations"], np.int32)
    # Each turn of a wave costs a little for all its searches, also those that have ended.
    size = np.clip(_MOST_NUMBERS // likelihood.size**2, 64, _LARGEST_WAVE)
    waves = np.array_split(np.arange(len(rows)), -(-len(rows) // size))
    found = [_by_bfgs(cohort, likelihood, rows[k], take(own, k), count_done) for k in waves]
    return stacked(found, np.concatenate)


def _resume(
    cohort: Cohort, likelihood: Likelihood, rows: np.ndarray, optimum: Any, *rest: Any
) -> Estimate:
    points = [refining.off_plateaus(np, optimum.first, optimum.point, optimum.loose), optimum.first]
    losses = [
        cohort.by_pass(_answer, likelihood, rows, False, point, part=0)[:, :1] for point in points
    ]
    return search(cohort, likelihood, rows, refining.better(np, points, losses), *rest)


def refine(
    cohort: Cohort, forward: Likelihood, rows: np.ndarray, found: Estimate, *rest: Any
) -> tuple[Estimate, np.ndarray]:
    """As `refining.refine`. Also says for which rows the whole path took over."""
    found = _resume(cohort, forward, rows, found.optimum, *rest)
    is_whole, whole = np.zeros(len(rows), bool), refining.over_whole_path(forward)
    if not can_propagate(forward.build.shapes, forward.series):
        return found, is_whole
    points, is_open = found.optimum.point, np.isfinite(found.log_likelihood)
    corrections = cohort.by_pass(correction_of, forward, rows, found.safeguarded, points)
    is_open &= ~(found.converged & (np.abs(corrections) < refining.slack(found) / 2))
    if len(own := np.flatnonzero(is_open & found.converged)):
        answers = _Evaluator(cohort, whole, rows[own])(np.arange(len(own)), points[own])
        is_flagged = answers[:, FLAGGED] > 0
        is_open[own] = ~refining.is_borne_out(take(found, own), answers[:, 0], is_flagged)
    if len(own := np.flatnonzero(is_open)):
        optimum = take(found.optimum, own)
        settled = _resume(cohort, whole, rows[own], optimum, rest[0], lambda _: None)
        is_whole[own] = settled.converged
        found = overwrite(found, is_whole, take(settled, settled.converged))
    return found, is_whole
