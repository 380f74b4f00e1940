"""Fitting again, by the most accurate likelihood that suits the model and the data."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from bellmanjax._backend.host import on_host
from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._estimation.checking import Optimum
from bellmanjax._estimation.estimating import Estimate, estimate
from bellmanjax._estimation.hindsight import first_correction
from bellmanjax._estimation.likelihood import Likelihood, evaluate, evaluate_by_either_pass
from bellmanjax._paths.propagation import can_propagate


def off_plateaus(xp: Any, first: Array, point: Array, loose: Array) -> Array:
    """No slope leads off a plateau, so a parameter that ran onto one starts again."""
    return xp.where(loose | ~xp.isfinite(point), first, point)


def better(xp: Any, points: list[Array], losses: list[Array]) -> Array:
    """A poor likelihood can lead somewhere worse than where it began."""
    return xp.where((losses[1] < losses[0]) | xp.isnan(losses[0]), points[1], points[0])


def slack(found: Estimate) -> Any:
    """By how much a forward pass's likelihood may differ from the whole path's."""
    return 0.5 + 0.001 * np.asarray(found.observations)


def is_borne_out(found: Estimate, loss: Any, is_flagged: Any) -> Any:
    """Whether the whole path's `loss` agrees at the estimates, or is of no use there."""
    prior = 0 if found.log_prior is None else np.asarray(found.log_prior)
    gap = np.abs(np.asarray(loss) + np.asarray(found.log_likelihood) + prior)
    return ~(gap >= slack(found)) | is_flagged


def over_whole_path(forward: Likelihood) -> Likelihood:
    covariance = forward.setup.covariance and "hessian"
    return forward.using(likelihood="propagation", covariance=covariance)


def _resume(likelihood: Likelihood, optimum: Optimum, progress: bool | None) -> Estimate:
    with jax.debug_nans(False):
        searched = likelihood.for_host()
        points = [on_host(off_plateaus, optimum.first, optimum.point, optimum.loose), optimum.first]
        if is_staged(searched, optimum):
            losses = [evaluate_by_either_pass(searched, point).value for point in points]
        else:
            # The choice needs no certificate, only a value.
            losses = [
                evaluate(searched, jax.device_get(point), safeguarded=False).value
                for point in points
            ]
            if np.isnan(losses).all():
                losses = [
                    evaluate_by_either_pass(searched, jax.device_get(point)).value
                    for point in points
                ]
        return estimate(likelihood, on_host(better, points, losses), "bfgs", None, progress)


def _agree(forward: Likelihood, whole: Likelihood, found: Estimate) -> bool:
    point, safeguarded = jax.device_get(found.optimum.point), bool(found.safeguarded)
    if abs(first_correction(forward.for_host(), point, safeguarded, found.kept)) < slack(found) / 2:
        return True
    loss, _, notes, _ = evaluate_by_either_pass(whole.for_host(), point)
    return is_borne_out(found, loss, np.asarray(notes.status).any())


def refine(
    forward: Likelihood, optimum: Optimum, progress: bool | None
) -> tuple[Likelihood, Estimate]:
    """`forward` matches moments in one pass. The whole path takes over if it disagrees."""
    found = _resume(forward, optimum, progress)
    if is_staged(found) or not can_propagate(forward.build.shapes, forward.member):
        return forward, found
    whole = over_whole_path(forward)
    if found.converged and _agree(forward, whole, found):
        return forward, found
    settled = _resume(whole, found.optimum, progress)
    return (whole, settled) if settled.converged else (forward, found)
