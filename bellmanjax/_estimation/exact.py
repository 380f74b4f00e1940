"""The last stage of a fit: its estimates are held against particles, and go on to the exact ones.

The exact loss differs from the Gaussian filter's by little, and smoothly. So Newton's steps with
the Gaussian fit's covariance C reach its minimum in a few gradients g:

    x ← x - C g(x).

After a long step C is updated as in BFGS. Where the estimates have moved far, and that is
affordable, C is measured again by differences of g. Those are a standard error wide, since g is
noisy. A parameter that the Gaussian fit holds at an edge, or cannot identify, stays where it is.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from bellmanjax._backend.stacks import as_one_row, overwrite, take
from bellmanjax._estimation.cohort import Cohort, by_stage
from bellmanjax._estimation.constraints import Layout
from bellmanjax._estimation.curvature import Uncertainty
from bellmanjax._estimation.errors import on_users_scale
from bellmanjax._estimation.estimating import Estimate, Options
from bellmanjax._estimation.exact_loss import MOST_WORK, ExactLoss, Simulated
from bellmanjax._estimation.likelihood import Likelihood, prior_at, score_products
from bellmanjax._model.transition import TimeInvariant
from bellmanjax._numerics.solver import bfgs_update
from bellmanjax._particles.departure import departure
from bellmanjax._step.outcome import Status

# A default fit of n steps checks itself from a `departure` of this times √n, since a bias of each
# step grows with n and the standard errors with √n. Below it, the models of `hard_models.py` are
# within half a point of the exact likelihood.
_LEAST_DEPARTURE = 0.4
# It goes on if the exact estimates lie so many standard errors away, or the likelihood that far.
_TOO_FAR, _TOO_WRONG = 0.5, 0.5
# The noise of a Newton step, in standard errors: for a check, and for the estimates themselves.
_CHECK_NOISE, _NOISE = 0.1, 0.05
# A search has arrived once its next step is this short, or is within its noise.
_ARRIVED = 0.1
# The longest step in standard errors, and in a parameter on a log or logit scale.
_LONGEST, _LONGEST_AT_EDGES = 3.0, 1.0
_MOST_STEPS, _MOST_ROUNDS = 15, 3
# No direction is taken to be flatter than this, in units of the last covariance.
_FLATTEST = 0.05


class _Search(NamedTuple):
    """The free parameters, their evaluation, and their covariance, as NumPy arrays."""

    point: Any
    found: Simulated
    cov: Any

    @property
    def has_arrived(self) -> bool:
        _, length, noise = self.found.newton_step(self.cov)
        return bool(length <= max(_ARRIVED, 2.5 * noise))


def _descended(loss: ExactLoss, search: _Search, has_edges: np.ndarray, budget: int) -> _Search:
    """Newton's steps. One that clearly raises the loss is halved."""
    share, limit = 1.0, min(budget, loss.evaluations + _MOST_STEPS)
    while not search.has_arrived and loss.evaluations < limit and share > 0.1:
        point, old, cov = search
        step, length, noise = old.newton_step(cov)
        excess = max(1, length / _LONGEST, abs(step[has_edges]).max(initial=0) / _LONGEST_AT_EDGES)
        step, length = step * share / excess, length * share / excess
        new = loss(following := point + step)
        slack = 0.1 + 3 * min(np.hypot(old.error, new.error), 2 * old.error)
        if not (new.loss < old.loss + slack and np.isfinite(new.gradients).all()):
            share /= 2
            continue
        change = new.gradients.mean(axis=0) - old.gradients.mean(axis=0)
        # Over a short step the change is mostly noise.
        if length > 8 * noise and step @ change > _FLATTEST * length**2:
            cov = bfgs_update(cov, step, change, np)
        search, share = _Search(following, new, cov), 1.0
    return search


def root_of_range(cov: np.ndarray) -> np.ndarray:
    """A root with a column for each direction in which `cov` is not zero, whatever the units."""
    scales = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(cov / np.outer(scales, scales))
    kept = values > np.finfo(cov.dtype).eps ** 0.75
    return np.sqrt(cov.diagonal())[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def _measured(loss: ExactLoss, search: _Search, has_edges: np.ndarray) -> np.ndarray:
    """The inverse Hessian, from differences along the axes of the present covariance."""
    root = root_of_range(search.cov)
    widths = 0.5 / np.maximum(abs(root[has_edges]).max(axis=0, initial=0), 1)
    sides = [
        [loss(search.point + sign * move).gradients.mean(axis=0) for sign in (1, -1)]
        for move in (root * widths).T
    ]
    hessian = np.array([above - below for above, below in sides]) @ root / (2 * widths[:, None])
    if not np.isfinite(hessian).all():
        return search.cov
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    root = root @ vectors / np.sqrt(np.maximum(abs(values), _FLATTEST))
    return root @ root.T


def _searched(
    loss: ExactLoss,
    search: _Search,
    has_edges: np.ndarray,
    budget: int,
    is_rough: bool,
    is_asked: bool,
) -> _Search:
    """`is_rough` says that the covariance is to be measured, however little the estimates move."""
    for _ in range(_MOST_ROUNDS):
        start, errors = search.point, np.sqrt(search.cov.diagonal())
        search = _descended(loss, search, has_edges, budget)
        search = search._replace(found=loss.sharpened(*search, _NOISE, is_asked))
        is_rough |= bool(np.any(abs(search.point - start) > errors))
        needed = 2 * len(start)
        if is_rough and needed * loss.work <= MOST_WORK and loss.evaluations + needed < budget:
            search, is_rough = search._replace(cov=_measured(loss, search, has_edges)), False
        if search.has_arrived:
            break
    return search


def _first_cov(found: Estimate, has_edges: np.ndarray) -> Any:
    """The Gaussian fit's. Short of a maximum it lacks directions, so there only scales are used."""
    if found.findings.arrived:
        return np.array(found.optimum.cov)
    curvatures = np.nan_to_num(abs(np.asarray(found.optimum.curvatures)), nan=1, posinf=1)
    return np.diag(1 / np.where(has_edges | (curvatures == 0), curvatures + 1, curvatures))


def _concluded(likelihood: Likelihood, old: Estimate, search: _Search, spent: int) -> Estimate:
    point, found, cov = search
    wanted, has_edges = cov, Layout(likelihood.starts).has_edges
    if likelihood.setup.covariance == "sandwich":
        forward = likelihood.using(likelihood="filter")
        wanted = cov @ np.asarray(score_products(forward, point, filter=forward.filters[-1])) @ cov
    held = has_edges & (cov.diagonal() == 0)
    spread = Uncertainty(wanted, held, 0 * cov, np.ones_like(point))
    is_maximum = np.bool_(search.has_arrived)
    table = on_users_scale(
        likelihood.starts, point, spread if likelihood.setup.covariance else None, is_maximum
    )
    errors, is_lost = table.errors, np.asarray(old.findings.unidentified)
    if is_lost.any():
        errors = [np.where(np.isnan(a), a, b) for a, b in zip(old.errors, errors, strict=True)]
    prior: Any = likelihood.prior and np.asarray(prior_at(likelihood, point))
    _, length, noise = found.newton_step(cov)
    arrived = is_maximum & found.is_trusted & (noise < _TOO_FAR)
    listed: Any = np.where(is_lost[:, None] | is_lost[None, :], np.nan, table.cov)
    findings = {"arrived": arrived, "distance": length**2, "at_edge": table.at_edge}
    return old._replace(
        log_likelihood=-found.loss - (0 if prior is None else prior),
        converged=arrived,
        evaluations=old.evaluations + spent,
        cov=listed,
        values=table.values,
        errors=errors,
        free_cov=wanted if likelihood.setup.covariance else old.free_cov,
        log_prior=prior,
        findings=old.findings._replace(flagged_steps=0 * old.findings.flagged_steps, **findings),
        optimum=old.optimum._replace(point=point, cov=cov),
    )


def _is_off(old: Estimate, search: _Search) -> bool:
    """Whether the particles speak against the Gaussian fit. Poor ones err to a high loss."""
    found, gap = search.found, float(old.loss - search.found.loss)
    _, length, noise = found.newton_step(search.cov)
    if not found.is_trusted:
        return bool(gap > max(_TOO_WRONG, 3 * float(found.error)))
    is_far = length > max(_TOO_FAR, 3 * noise)
    is_wrong = abs(gap) > max(_TOO_WRONG, 3 * float(found.error))
    return bool(is_far or is_wrong or not old.converged)


def _of_one(
    likelihood: Likelihood, loss: ExactLoss, old: Estimate, options: Options
) -> tuple[Estimate, Simulated] | None:
    """The exact estimate with the evaluation there, or None if the Gaussian one stands."""
    has_edges, point = Layout(likelihood.starts).has_edges, old.optimum.point
    cov, is_asked = _first_cov(old, has_edges), options.is_exact
    if loss.work > 4 * MOST_WORK and not is_asked:
        return None
    loss.race(point)
    search = _Search(point, loss.sharpened(point, loss(point), cov, _CHECK_NOISE, False), cov)
    if not is_asked and not (np.isfinite(search.found.gradients).all() and _is_off(old, search)):
        return None
    budget, is_rough = options.budget - int(old.evaluations), is_asked or not old.findings.arrived
    search = _searched(loss, search, has_edges, budget, is_rough, is_asked)
    if np.isfinite((fresh := loss.afresh(search.point)).loss):
        search = search._replace(found=search.found._replace(loss=fresh.loss, error=fresh.error))
    return _concluded(likelihood, old, search, loss.evaluations), search.found


def _needs_check(
    cohort: Cohort, likelihood: Likelihood, rows: np.ndarray, found: Estimate, options: Options
) -> Any:
    """Which rows of a default fit had steps that are flagged, or far from Gaussian."""
    model, is_open = likelihood.build.shapes, found.evaluations < options.budget
    # Moments over the whole path are accurate where the posterior is log-concave.
    is_mild = model.is_log_concave or likelihood.setup.method.order != "moments"
    if is_mild or model.regimes or likelihood.is_large or not likelihood.setup.is_refined:
        return is_open & False
    is_open &= found.findings.arrived | (found.findings.flagged_steps > 0)
    if len(own := np.flatnonzero(is_open & found.converged)):
        each = rows[own], found.safeguarded[own], found.optimum.point[own]
        sizes = by_stage(functools.partial(cohort.measures, measure=departure), likelihood, *each)
        is_open[own] = ~(sizes < _LEAST_DEPARTURE * np.sqrt(found.observations[own]))
    return is_open


def by_particles(
    cohort: Cohort, likelihood: Likelihood, rows: np.ndarray, found: Estimate, options: Options
) -> tuple[Estimate, dict[int, Simulated]]:
    """The estimates, exact where that is needed or asked for. Those rows have an evaluation."""
    if likelihood.is_exact or isinstance(likelihood.build.shapes.trans, TimeInvariant):
        return found, {}
    is_open = np.isfinite(found.log_likelihood) & (found.observations > 0)
    is_open &= found.fault[:, 0] < Status.UNDEFINED
    if not options.is_exact:
        is_open &= _needs_check(cohort, likelihood, rows, found, options)
    simulated = {}
    for own in np.flatnonzero(is_open):
        alone, padded, show = cohort.member(likelihood, rows[own])
        loss = ExactLoss(padded, options.seed, alone.series.y.shape[alone.setup.panel], show)
        if result := _of_one(alone, loss, take(found, own), options):
            found = overwrite(found, [own], as_one_row(result[0]))
            simulated[int(rows[own])] = result[1]
    return found, simulated
