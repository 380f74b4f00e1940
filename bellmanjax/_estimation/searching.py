"""The search of an ordinary fit, for each series of a cohort."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from bellmanjax._estimation.abreast import abreast
from bellmanjax._estimation.cohort import Alone, Cohort, by_stage
from bellmanjax._estimation.curvature import Hessian, Metric
from bellmanjax._estimation.engine import HOST, Engine
from bellmanjax._estimation.estimating import (
    Estimate,
    concluded,
    engine_for,
    estimate_staged,
    loss_of,
    optimiser_for,
)
from bellmanjax._estimation.likelihood import Likelihood, Notes, score_products
from bellmanjax._estimation.objective import Objective
from bellmanjax._estimation.optimisers import has_arrived, minimise
from bellmanjax._estimation.stacks import overwrite, stacked, take
from bellmanjax._tracing.keys import Keyed

Counter = Callable[[int], Any]
_LARGEST_WAVE, _MOST_NUMBERS = 2048, 2**16


def _limits(likelihood: Likelihood, row: Array) -> tuple[Array, Array]:
    loss = loss_of(likelihood, engine_for(row), None)
    return loss.origin, loss.reach


def _wave(
    cohort: Cohort,
    likelihood: Likelihood,
    rows: np.ndarray,
    own: Any,
    optimizer: Keyed,
    count_done: Counter,
) -> Estimate:
    """Searches that advance together. `own` holds their limits, first points and budgets."""
    # Only BFGS can shorten a step.
    at = Objective(cohort, likelihood, rows, may_refuse=optimizer.value == "bfgs")
    (limits, _, budgets), shared = own, loss_of(likelihood, HOST, None)
    ready = cohort.ready(likelihood) if isinstance(cohort, Alone) else likelihood
    search = optimiser_for(ready, optimizer, lambda: likelihood.filters[at.stages[0]])

    def procedure(own: Any, engine: Engine, evaluate: Any) -> tuple[Hessian, Metric, Array]:
        (origin, reach, lowest), first, budget = own
        loss = shared._replace(
            engine=engine, evaluate=evaluate, origin=origin, reach=reach, lowest=lowest
        )
        return minimise(loss, first, search, budget, np.zeros(len(Notes._fields), first.dtype))

    found, way, spent = ends = abreast(procedure, own, at, count_done)
    # The maximum may lie among the points that were refused.
    is_short = (~has_arrived(shared, way) | found.at_wall.any(-1)) & ~(found.value <= limits[2])
    if len(again := np.flatnonzero(is_short & (spent < budgets) & at.was_held_back)):
        at.stages[again] += 1
        own = take((limits, found.point, budgets - spent), again)
        *further, more = abreast(procedure, own, lambda k, points: at(again[k], points))
        ends = overwrite(ends, again, (*further, more + spent[again]))
    products, forward = None, likelihood.using(likelihood="filter")
    if likelihood.setup.covariance == "sandwich" and likelihood.size:
        # The whole path has no term for each step, so its scores are the forward pass's.
        each = functools.partial(cohort.map, score_products)
        products = by_stage(each, forward, rows, at.stages, ends[0].point)
    return cohort.map(concluded, likelihood, rows, *ends, products, with_data=False)


def search(
    cohort: Cohort,
    likelihood: Likelihood,
    rows: np.ndarray,
    first: np.ndarray | None,
    budgets: Any,
    optimizer: Keyed,
    count_done: Counter = lambda _: None,
) -> Estimate:
    """Maximise the likelihood of each row, from its starting values or from `first`."""
    origin, reach = cohort.map(_limits, likelihood, rows, rows, with_data=False)
    first, budgets = origin if first is None else first, np.full(len(rows), budgets, np.int32)
    if optimizer.value != "bfgs" and not isinstance(cohort, Alone):
        # An optax transformation may run the likelihood itself, so it cannot wait for others.
        result = cohort.map(estimate_staged, likelihood, rows, first, budgets, optimizer=optimizer)
        count_done(len(rows))
        return result
    own = (origin, reach, cohort.lowest_losses(likelihood, rows)), first, budgets
    # Each turn of a wave costs a little for all its searches, also those that have ended.
    size = np.clip(_MOST_NUMBERS // max(likelihood.size, 1) ** 2, 64, _LARGEST_WAVE)
    waves = np.array_split(np.arange(len(rows)), -(-len(rows) // size))
    found = [_wave(cohort, likelihood, rows[k], take(own, k), optimizer, count_done) for k in waves]
    return stacked(found, np.concatenate)
