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
from bellmanjax._step.status import Status
from bellmanjax._tracing.compiled import compiling_ahead
from bellmanjax._tracing.keys import Keyed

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


def _after_the_paper(
    cohort: Cohort, likelihood: Likelihood, rows: np.ndarray, budgets: np.ndarray, optimizer: Keyed
) -> Estimate:
    """A search that starts where one by the paper's filter ends."""
    cheap = likelihood.by(Method(order=1, checkpoint=likelihood.setup.method.checkpoint))
    near = search(cohort, cheap, rows, None, np.minimum(budgets // 2, _MOST_CHEAP), optimizer)
    first, spent = restarts(cohort, likelihood, rows, near.optimum), near.evaluations
    if (
        likelihood.is_costly
        and not likelihood.is_large
        and np.all(budgets - spent >= _NEWTON_STEPS)
    ):
        first, more = _newton(Objective(cohort, likelihood, rows), first, near.optimum.cov)
        spent = spent + more
    found = search(cohort, likelihood, rows, first, budgets - spent, optimizer)
    return found._replace(evaluations=found.evaluations + spent)


def _forwards(
    cohort: Cohort, likelihood: Likelihood, rows: np.ndarray, options: Options, count_done: Counter
) -> Estimate:
    """The search of a default fit by the filter's likelihood, from the starting values."""
    optimizer, budgets = options.optimizer, np.full(len(rows), options.budget, np.int32)
    if likelihood.is_costly:
        found = _after_the_paper(cohort, likelihood, rows, budgets, optimizer)
        count_done(len(rows))
        return found
    found = search(cohort, likelihood, rows, None, budgets, optimizer, count_done)
    # Far from the estimates a posterior may be beyond the nodes, where a mode is still found.
    is_lost = (found.findings.flagged_steps > 0) | ~np.isfinite(found.findings.distance)
    is_lost &= (found.fault[:, 0] < Status.PARTLY_MISSING) & (found.observations > 0)
    is_lost &= ~found.findings.arrived & (found.evaluations < budgets)
    if not (likelihood.is_by_quadrature and is_lost.any()):
        return found
    spent = found.evaluations[is_lost]
    again = _after_the_paper(cohort, likelihood, rows[is_lost], budgets[is_lost] - spent, optimizer)
    again = again._replace(evaluations=again.evaluations + spent)
    is_better = again.converged | (again.loss < np.nan_to_num(found.loss[is_lost], nan=np.inf))
    return overwrite(found, np.flatnonzero(is_lost)[is_better], take(again, is_better))


def _over_whole_path(
    cohort: Cohort, forward: Likelihood, rows: np.ndarray, found: Estimate, options: Options
) -> tuple[Estimate, np.ndarray]:
    """Hold each estimate against the whole path, and search by that where the two disagree."""
    whole, points = forward.using(likelihood="propagation"), found.optimum.point
    is_open = np.isfinite(found.log_likelihood) & (found.observations > 0)
    is_open &= found.converged | (found.evaluations < options.budget)
    is_whole = np.zeros(len(rows), bool)

    # The two likelihoods may differ by this much. A first sweep tells cheaply where they do not.
    slack = 0.5 + 0.001 * found.observations
    if len(own := np.flatnonzero(is_open & found.converged)):
        gaps = by_stage(cohort.corrections, forward, rows[own], found.safeguarded[own], points[own])
        is_open[own] = ~(np.abs(gaps) < slack[own] / 2)
    if len(own := np.flatnonzero(is_open)):
        losses, _, notes = Objective(cohort, whole, rows[own])(np.arange(len(own)), points[own])
        disagrees = np.abs(losses - found.loss[own]) >= slack[own]
        # Sites that do not settle say nothing against the forward pass.
        is_open[own] = (disagrees | ~found.converged[own]) & (Notes.of(notes).flagged == 0)
        is_whole = is_open & found.converged
    if not len(own := np.flatnonzero(is_open)):
        return found, is_whole

    first = restarts(cohort, whole, rows[own], take(found.optimum, own))
    spent = found.evaluations[own]
    again = search(cohort, whole, rows[own], first, options.budget - spent, options.optimizer)
    again = again._replace(evaluations=again.evaluations + spent)
    # Estimates that the whole path rejects are never kept, even if its own search fails.
    is_whole[own] |= again.converged
    return overwrite(found, is_whole, take(again, is_whole[own])), is_whole


def estimate_each(
    cohort: Cohort,
    likelihood: Likelihood,
    rows: np.ndarray,
    first: np.ndarray | None,
    options: Options,
    count_done: Counter = lambda _: None,
) -> tuple[Estimate, np.ndarray]:
    """Each row's estimate, and whether the whole path took over, as it may in a default fit."""
    is_default = likelihood.setup.is_refined
    if is_default and first is None:
        found = _forwards(cohort, likelihood, rows, options, count_done)
    else:
        found = search(
            cohort, likelihood, rows, first, options.budget, options.optimizer, count_done
        )
    if is_default and likelihood.has_whole_path:
        return _over_whole_path(cohort, likelihood, rows, found, options)
    return found, np.zeros(len(rows), bool)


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
