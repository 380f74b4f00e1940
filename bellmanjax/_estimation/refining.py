"""From a first search to the most accurate likelihood that suits the model and the data.

A forward pass keeps only a Gaussian of the past. Where later data contradict that, as when a long
run of zeros ends in a rise, its likelihood is off, and expectation propagation over the whole path
takes over.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._estimation.cohort import Alone, Cohort, by_stage
from bellmanjax._estimation.estimating import Estimate, Optimum, Options, estimate_staged
from bellmanjax._estimation.hindsight import first_correction
from bellmanjax._estimation.likelihood import Likelihood, Notes, evaluate, evaluate_by_plan
from bellmanjax._estimation.objective import Objective
from bellmanjax._estimation.searching import Counter, search
from bellmanjax._estimation.stacks import as_one_row, overwrite, take
from bellmanjax._step.method import Method
from bellmanjax._tracing.compiled import compiling_ahead

# A search by the paper's filter that takes more gradients than this is lost.
_MOST_CHEAP = 100
_NEWTON_STEPS = 10
ONE = np.zeros(1, int)
# Estimates three standard errors off forgo a log likelihood of 4.5.
_GAIN = 4.0
# The paper's filter forgoes up to this much per step where it works well. In a long series that
# small bias exceeds any number of standard errors, and is still no gross fault.
_GAIN_PER_STEP = 0.003


def _restart(xp: Any, optimum: Optimum, loss_at: Any) -> Array:
    """Where a search by another likelihood begins: where the last one ended, as a rule."""
    # No slope leads off a plateau, so a parameter that ran onto one starts again.
    point = xp.where(optimum.loose | ~xp.isfinite(optimum.point), optimum.first, optimum.point)
    # A poor likelihood can lead somewhere worse than where it began.
    here, there = loss_at(point), loss_at(optimum.first)
    return xp.where(((there < here) | xp.isnan(here))[..., None], optimum.first, point)


def restarts(cohort: Cohort, likelihood: Likelihood, rows: np.ndarray, optimum: Optimum) -> Any:
    def loss_at(points: np.ndarray) -> np.ndarray:
        # The choice needs no certificate, only a value.
        return by_stage(cohort.evaluate, likelihood, rows, 0, points).value

    return _restart(np, optimum, loss_at)


def _newton(at: Objective, points: Any, covs: Any) -> tuple[np.ndarray, np.ndarray]:
    """Newton's steps with a cheaper likelihood's inverse Hessian, for as long as they gain.

    Also gives how many gradients each row took.
    """
    own, best, trials = np.arange(len(points)), points.copy(), points
    lowest, counts = np.full(len(own), np.inf), np.zeros(len(own), np.int32)
    while len(own) and counts.max() < _NEWTON_STEPS:
        values, gradients, _ = at(own, trials)
        steps, gains = np.einsum("nij,nj->ni", covs[own], gradients), values < lowest[own] + 0.01
        best[own[gains]], lowest[own[gains]] = trials[gains], values[gains]
        counts[own] += 1
        goes_on = gains & (np.sum(steps * gradients, axis=1) > 1e-6)
        own, trials = own[goes_on], (trials - steps)[goes_on]
    return best, counts


def estimate_each(
    cohort: Cohort,
    likelihood: Likelihood,
    rows: np.ndarray,
    first: np.ndarray | None,
    options: Options,
    count_done: Counter = lambda _: None,
) -> tuple[Estimate, np.ndarray]:
    """Each row's estimate, and whether the whole path took over, as it may in a default fit."""
    optimizer, budget = options
    spent: Any = np.int32(0)
    if first is None and likelihood.setup.is_refined and likelihood.is_costly:
        cheap = likelihood.by(Method(order=1, checkpoint=likelihood.setup.method.checkpoint))
        near = search(cohort, cheap, rows, None, min(budget // 2, _MOST_CHEAP), optimizer)
        first, spent = restarts(cohort, likelihood, rows, near.optimum), near.evaluations
        if not likelihood.is_large and budget - spent.max() >= _NEWTON_STEPS:
            first, more = _newton(Objective(cohort, likelihood, rows), first, near.optimum.cov)
            spent = spent + more
    found = search(cohort, likelihood, rows, first, budget - spent, optimizer, count_done)
    found = found._replace(evaluations=found.evaluations + spent)
    is_whole = np.zeros(len(rows), bool)
    is_open = np.isfinite(found.log_likelihood) & (found.observations > 0)
    is_open &= found.converged | (found.evaluations < budget)
    if not (likelihood.setup.is_refined and is_open.any() and likelihood.has_whole_path):
        return found, is_whole

    # The two likelihoods may differ by this much. A first sweep tells cheaply where they do not.
    whole, points = likelihood.using(likelihood="propagation"), found.optimum.point
    slack = 0.5 + 0.001 * found.observations
    if len(own := np.flatnonzero(is_open & found.converged)):
        stages = found.safeguarded[own]
        gaps = by_stage(cohort.corrections, likelihood, rows[own], stages, points[own])
        is_open[own] = ~(np.abs(gaps) < slack[own] / 2)
    if len(own := np.flatnonzero(is_open & found.converged)):
        losses, _, notes = Objective(cohort, whole, rows[own])(np.arange(len(own)), points[own])
        # Sites that do not settle say nothing against the forward pass.
        disagrees = np.abs(losses - found.loss[own]) >= slack[own]
        is_open[own] = is_whole[own] = disagrees & (Notes.of(notes).flagged == 0)
    if not len(own := np.flatnonzero(is_open)):
        return found, is_whole

    first, spent = restarts(cohort, whole, rows[own], take(found.optimum, own)), found.evaluations
    again = search(cohort, whole, rows[own], first, budget - spent[own], optimizer)
    again = again._replace(evaluations=again.evaluations + spent[own])
    # Estimates that the whole path rejects are never kept, even if its own search fails.
    is_whole[own] |= again.converged
    return overwrite(found, is_whole, take(again, is_whole[own])), is_whole


def _search_and_correct(likelihood: Likelihood) -> None:
    ready, filter = likelihood.for_host(), likelihood.filters[0]
    anywhere: Any = np.zeros(likelihood.size, jnp.result_type(float))
    kept = None if likelihood.setup.panel else evaluate(ready, anywhere, filter=filter)[1].kept
    first_correction(ready, anywhere, kept, filter=filter)


def compiling_together(likelihood: Likelihood) -> contextlib.AbstractContextManager[None]:
    """A default fit needs up to three programs. Trace each while the last compiles."""
    if likelihood.setup.is_refined and likelihood.has_whole_path:
        return compiling_ahead(_search_and_correct, likelihood)
    return contextlib.nullcontext()


def resumed_staged(likelihood: Likelihood, optimum: Optimum) -> Estimate:
    optimizer, budget = Options.of(likelihood)
    first = _restart(jnp, optimum, lambda point: evaluate_by_plan(likelihood, point).value)
    return estimate_staged(likelihood, first, budget, optimizer=optimizer)


def _resumed(likelihood: Likelihood, optimum: Optimum) -> tuple[Estimate, Array]:
    """The estimate from there on, and how much lower its loss is than at the `optimum`."""
    if is_staged(likelihood, optimum):
        found = resumed_staged(likelihood, optimum)
        return found, evaluate_by_plan(likelihood, optimum.point).value - found.loss
    (optimizer, budget), optima = Options.of(likelihood), as_one_row(optimum)
    with Alone() as cohort:
        first = restarts(cohort, likelihood, ONE, optima)
        found = take(search(cohort, likelihood, ONE, first, budget, optimizer), 0)
        return found, Objective(cohort, likelihood, ONE)(ONE, optima.point).value[0] - found.loss


def is_far_off(likelihood: Likelihood, optimum: Optimum, count: Array) -> Bool[Array, ""]:
    """Whether the most accurate likelihood is much higher elsewhere, or cannot vouch for the point.

    `count` is the number of steps in the likelihood.
    """
    forward, own = likelihood.by_default(), likelihood.setup.method
    if forward.setup.method.order != "moments":
        forward = forward.by(Method(order="moments", checkpoint=own.checkpoint))
    xp = jnp if is_staged(likelihood, optimum) else np
    with np.errstate(all="ignore"), jax.debug_nans(False):
        gain = _resumed(forward, optimum)[1]
        if forward.has_whole_path:
            whole, by_whole = _resumed(forward.using(likelihood="propagation"), optimum)
            gain = xp.where(whole.converged, by_whole, gain)
        return jnp.asarray(~(gain <= xp.maximum(_GAIN, _GAIN_PER_STEP * xp.asarray(count))))
