"""The stages of a default fit, which ends at the most accurate likelihood that suits the data.

A forward pass keeps only a Gaussian of the past. Where later data contradict that, as when a long
run of zeros ends in large counts, its likelihood is off. So each estimate is checked against
expectation propagation over the whole path, which takes over where the two likelihoods disagree.
Both are approximations, so `exact.py` has the last word where the steps were far from Gaussian.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from bellmanjax._backend.stacks import overwrite, take
from bellmanjax._estimation.cohort import Cohort, Objective, by_stage
from bellmanjax._estimation.estimating import (
    Counter,
    Estimate,
    Optimum,
    Options,
    estimate_staged,
    search,
)
from bellmanjax._estimation.exact import by_particles
from bellmanjax._estimation.exact_loss import Simulated
from bellmanjax._estimation.likelihood import (
    Likelihood,
    Notes,
    evaluate_by_plan,
    measure_path,
)
from bellmanjax._model.callback import replaced
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.solver import bfgs_update
from bellmanjax._paths.propagation import first_sweep
from bellmanjax._step.method import Method
from bellmanjax._step.outcome import Status
from bellmanjax._tracing.compiled import compiled_precisely
from bellmanjax._tracing.keys import Keyed

# A preliminary search by the paper's filter is given up after this many gradients.
_MOST_CHEAP = 100
_NEWTON_STEPS = 20
ONE = np.zeros(1, int)


class Estimates(NamedTuple):
    """Each row's estimate, and whether the whole path took over, as it may in a default fit.

    `simulated` holds, by row of the cohort, the last evaluation where particles took over.
    """

    found: Estimate
    is_whole: np.ndarray
    simulated: dict[int, Simulated]


def _off_plateaus(xp: Any, optimum: Optimum) -> Any:
    """The optimum, with parameters on a plateau reset to their start: no slope leads off one."""
    return xp.where(optimum.loose | ~xp.isfinite(optimum.point), optimum.first, optimum.point)


def _restart(xp: Any, optimum: Optimum, here: Any, there: Any) -> Array:
    """Where a search by another likelihood begins: where the last one ended, as a rule.

    `here` and `there` are the new losses where it ended and began. A poor likelihood can lead
    somewhere worse than its start.
    """
    is_worse = (there < here) | xp.isnan(here)
    return xp.where(is_worse[..., None], optimum.first, _off_plateaus(xp, optimum))


def restarts(cohort: Cohort, likelihood: Likelihood, rows: np.ndarray, optimum: Optimum) -> Any:
    """For each row, the point at which a search by `likelihood` goes on from its `optimum`."""

    def loss_at(points: Any) -> np.ndarray:
        # The choice needs no certificate, only a value.
        return by_stage(cohort.evaluate, likelihood, rows, 0, points).value

    return _restart(np, optimum, loss_at(_off_plateaus(np, optimum)), loss_at(optimum.first))


def _newton(at: Objective, points: Any, covs: Any) -> tuple[np.ndarray, np.ndarray]:
    """Take BFGS steps from a cheaper likelihood's inverse Hessian, while the loss decreases.

    It returns each row's best point, and how many gradients that took.
    """
    own, best, trials, covs = np.arange(len(points)), points.copy(), points, np.array(covs)
    lowest, counts = np.full(len(own), np.inf), np.zeros(len(own), np.int32)
    slopes = np.zeros_like(best)
    while len(own) and counts.max() < _NEWTON_STEPS:
        values, gradients, _ = at(own, trials)
        falls = values < lowest[own] + 0.01
        for row, trial, gradient in zip(own, trials, gradients, strict=True):
            if counts[row]:
                covs[row] = bfgs_update(covs[row], trial - best[row], gradient - slopes[row], np)
        best[own[falls]], lowest[own[falls]], slopes[own] = (
            trials[falls],
            values[falls],
            gradients,
        )
        counts[own] += 1
        steps = np.einsum("nij,nj->ni", covs[own], gradients)
        goes_on = falls & (np.sum(steps * gradients, axis=1) > 1e-6)
        own, trials = own[goes_on], (trials - steps)[goes_on]
    return best, counts


def _after_the_paper(
    cohort: Cohort, likelihood: Likelihood, rows: np.ndarray, budgets: np.ndarray, optimizer: Keyed
) -> Estimate:
    """Search by the paper's filter, which is cheaper, and go on from there by `likelihood`."""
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


def _search_by_filter(
    cohort: Cohort, likelihood: Likelihood, rows: np.ndarray, options: Options, count_done: Counter
) -> Estimate:
    """The search of a default fit by the filter's likelihood, from the starting values."""
    optimizer, budgets = options.optimizer, np.full(len(rows), options.budget, np.int32)
    if likelihood.is_costly:
        found = _after_the_paper(cohort, likelihood, rows, budgets, optimizer)
        count_done(len(rows))
        return found
    found = search(cohort, likelihood, rows, None, budgets, optimizer, count_done)
    # Far from the estimates, quadrature may fail on a posterior whose mode can still be found. A
    # search that got lost there starts again with the paper's filter.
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


def _slack(found: Estimate) -> Array:
    """By how much the filter's likelihood and the whole path's may differ."""
    return 0.5 + 0.001 * found.observations


def _needs_check(xp: Any, found: Estimate, budget: int) -> Array:
    """Whether the search converged, or has evaluations left for the whole path to take over."""
    has_data = xp.isfinite(found.log_likelihood) & (found.observations > 0)
    return has_data & (found.converged | (found.evaluations < budget))


def _is_rejected(found: Estimate, loss: Array, notes: Array) -> Array:
    """Whether the whole path should take over, given its `loss` and `notes` at the estimate."""
    disagrees = abs(loss - found.loss) >= _slack(found)
    # Sites that do not settle say nothing against the forward pass.
    return (disagrees | ~found.converged) & (Notes.of(notes).flagged == 0)


def _over_whole_path(
    cohort: Cohort, forward: Likelihood, rows: np.ndarray, found: Estimate, options: Options
) -> tuple[Estimate, np.ndarray]:
    """The estimates after a check against the whole path, and for which rows it took over."""
    whole, points = forward.using(likelihood="propagation"), found.optimum.point
    is_open, is_whole = np.array(_needs_check(np, found, options.budget)), np.zeros(len(rows), bool)

    # A first sweep tells cheaply where the two likelihoods agree.
    if len(own := np.flatnonzero(is_open & found.converged)):
        sweeps = functools.partial(cohort.measures, measure=first_sweep)
        gaps = by_stage(sweeps, forward, rows[own], found.safeguarded[own], points[own])
        is_open[own] = ~(np.abs(gaps) < _slack(found)[own] / 2)
    if len(own := np.flatnonzero(is_open)):
        losses, _, notes = Objective(cohort, whole, rows[own])(np.arange(len(own)), points[own])
        is_open[own] = _is_rejected(take(found, own), losses, notes)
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
) -> Estimates:
    """Search from the starting values, or from `first`, through all stages that a row needs."""
    is_default = likelihood.setup.is_refined
    if is_default and first is None:
        found = _search_by_filter(cohort, likelihood, rows, options, count_done)
    else:
        found = search(
            cohort, likelihood, rows, first, options.budget, options.optimizer, count_done
        )
    is_whole = np.zeros(len(rows), bool)
    if is_default and likelihood.has_whole_path:
        found, is_whole = _over_whole_path(cohort, likelihood, rows, found, options)
    found, simulated = by_particles(cohort, likelihood, rows, found, options)
    return Estimates(found, is_whole & ~np.isin(rows, list(simulated)), simulated)


def _evaluations(likelihood: Likelihood, optimum: Optimum) -> tuple[Array, Array, Array]:
    """The loss and the notes at the optimum, and the point at which a search should go on."""
    points = jnp.stack([optimum.point, _off_plateaus(jnp, optimum), optimum.first])
    losses, notes = lax.map(lambda point: evaluate_by_plan(likelihood, point)[::2], points)
    return losses[0], notes[0], _restart(jnp, optimum, losses[1], losses[2])


@compiled_precisely
def _over_whole_path_staged(
    forward: Likelihood, found: Estimate, budget: Any, *, optimizer: Keyed
) -> tuple[Estimate, Bool[Array, ""]]:
    """`_over_whole_path` inside one program. A batch runs only what some member needs."""
    whole = replaced(forward.using(likelihood="propagation"), last_only=True)
    usual = found, jnp.zeros((), bool)
    gap = measure_path(
        forward, found.optimum.point, filter=forward.filters[-1], measure=first_sweep
    )
    is_open = _needs_check(jnp, found, budget) & ~(found.converged & (abs(gap) < _slack(found) / 2))

    def compared() -> tuple[Estimate, Array]:
        loss, notes, first = _evaluations(whole, found.optimum)
        is_rejected = is_open & _is_rejected(found, loss, notes)

        def searched() -> tuple[Estimate, Array]:
            left = jnp.where(is_rejected, budget - found.evaluations, 0)
            again = estimate_staged(whole, first, left, optimizer=optimizer)
            again = again._replace(evaluations=again.evaluations + found.evaluations)
            is_whole = found.converged | again.converged
            return la.select(is_whole, again, found), is_whole

        return la.rarely(is_rejected, searched, usual)

    return la.rarely(is_open, compared, usual)


def estimate_in_one_program(
    likelihood: Likelihood, earlier: Optimum | None, options: Options
) -> tuple[Estimate, Bool[Array, ""] | None]:
    """Under `jit` or `vmap`: the estimate, and whether the whole path took over if it could."""
    first = None if earlier is None else _evaluations(likelihood, earlier)[2]
    found = estimate_staged(likelihood, first, options.budget, optimizer=options.optimizer)
    if likelihood.setup.is_refined and likelihood.has_whole_path:
        return _over_whole_path_staged(
            likelihood, found, options.budget, optimizer=options.optimizer
        )
    return found, None
