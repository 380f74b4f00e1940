"""Fitting again, by the most accurate likelihood that suits the model and the data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._estimation.checking import Landing
from bellmanjax._estimation.estimating import Estimate, estimate
from bellmanjax._estimation.likelihood import Likelihood, gradient_at, value_at
from bellmanjax._paths.propagation import can_propagate


def _resume(likelihood: Likelihood, landing: Landing, progress: bool | None) -> Estimate:
    # No slope leads off a plateau, so a parameter that ran onto one starts again.
    resumed = jnp.where(landing.loose | ~jnp.isfinite(landing.point), landing.first, landing.point)
    # A poor likelihood can lead somewhere worse than where it began.
    with jax.debug_nans(False):
        searched = likelihood.for_host()
    losses = [gradient_at(searched, point)[0] for point in (resumed, landing.first)]
    resumed = jnp.where((losses[1] < losses[0]) | jnp.isnan(losses[0]), landing.first, resumed)
    return estimate(likelihood, resumed, "bfgs", None, progress)


def _is_sound(value: Any, status: Any) -> bool:
    return bool(np.isfinite(value)) and not np.any(status)


def refine(
    forward: Likelihood, landing: Landing, progress: bool | None
) -> tuple[Likelihood, Estimate]:
    """`forward` matches moments in one pass. The whole path takes over if it disagrees."""
    found = _resume(forward, landing, progress)
    member = (
        jax.tree.map(lambda leaf: leaf[0], forward.series)
        if forward.setup.panel
        else forward.series
    )
    if is_staged(found) or not can_propagate(forward.build(*found.values), member):
        return forward, found
    whole = forward.using(
        likelihood="propagation", covariance=forward.setup.covariance and "hessian"
    )
    loss, (status, *_) = value_at(whole, found.landing.point)
    gap = abs(float(loss) + float(found.log_likelihood) + float(found.log_prior or 0))
    if found.converged and (
        gap < 0.5 + 0.001 * int(found.observations) or not _is_sound(loss, status)
    ):
        return forward, found
    settled = _resume(whole, found.landing, progress)
    return (whole, settled) if settled.converged else (forward, found)
