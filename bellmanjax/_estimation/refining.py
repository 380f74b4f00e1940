"""Fitting again, by the most accurate likelihood that suits the model and the data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bellmanjax._backend.host import on_host
from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._data.series import Series
from bellmanjax._estimation.checking import Optimum
from bellmanjax._estimation.estimating import Estimate, estimate
from bellmanjax._estimation.likelihood import Likelihood, evaluate, evaluate_by_either_pass
from bellmanjax._filtering.forwards import Run
from bellmanjax._filtering.passes import by_either_pass
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._paths.initial import InitialPath
from bellmanjax._paths.propagation import can_propagate, propagate
from bellmanjax._step.step import set_up
from bellmanjax._tracing.compiled import compiled


def _resume(likelihood: Likelihood, optimum: Optimum, progress: bool | None) -> Estimate:
    def off_plateaus(xp: Any, first: Array, point: Array, loose: Array) -> Array:
        # No slope leads off a plateau, so a parameter that ran onto one starts again.
        return xp.where(loose | ~xp.isfinite(point), first, point)

    def better(xp: Any, points: list[Array], losses: list[Array]) -> Array:
        # A poor likelihood can lead somewhere worse than where it began.
        return xp.where((losses[1] < losses[0]) | xp.isnan(losses[0]), points[1], points[0])

    with jax.debug_nans(False):
        searched = likelihood.for_host()
        points = [on_host(off_plateaus, optimum.first, optimum.point, optimum.loose), optimum.first]
        if is_staged(searched, optimum):
            losses = [evaluate_by_either_pass(searched, point).value for point in points]
        else:
            # The choice needs no certificate, only a value.
            losses = [
                evaluate(searched, np.asarray(point), safeguarded=False).value for point in points
            ]
            if np.isnan(losses).all():
                losses = [
                    evaluate_by_either_pass(searched, np.asarray(point)).value for point in points
                ]
        return estimate(likelihood, on_host(better, points, losses), "bfgs", None, progress)


@compiled
def _propagated_loss(
    likelihood: Likelihood, free: Array, run: Run | None, *, safeguarded: bool
) -> tuple[tuple[Array, Array], Array]:
    """The loss by expectation propagation and whether it is sound, with the certificate."""

    def single(model: TracedModel, series: Series) -> tuple[Array, ...]:
        problem = set_up(model, series, likelihood.setup.method)
        initial = (
            InitialPath.of(problem, safeguarded) if run is None else InitialPath.after(problem, run)
        )
        return propagate(problem, initial, safeguarded, with_gradient=False)[1:]

    totals, status, certified = likelihood.over_series(single, free)
    loss = -jnp.sum(totals) - likelihood.log_prior(free)
    return (loss, jnp.isfinite(loss) & ~jnp.any(status)), jnp.all(certified)


def refine(
    forward: Likelihood, optimum: Optimum, progress: bool | None
) -> tuple[Likelihood, Estimate]:
    """`forward` matches moments in one pass. The whole path takes over if it disagrees."""
    found = _resume(forward, optimum, progress)
    if is_staged(found) or not can_propagate(forward.build.shapes, forward.member):
        return forward, found
    if found.converged:
        searched, run = forward.for_host(), found.kept and found.kept.run
        (loss, is_sound), _ = by_either_pass(
            lambda safeguarded: _propagated_loss(
                searched, found.optimum.point, run, safeguarded=safeguarded
            ),
            differ=True,
        )
        gap = abs(float(loss) + float(found.log_likelihood) + float(found.log_prior or 0))
        if gap < 0.5 + 0.001 * int(found.observations) or not is_sound:
            return forward, found
    covariance = forward.setup.covariance and "hessian"
    whole = forward.using(likelihood="propagation", covariance=covariance)
    settled = _resume(whole, found.optimum, progress)
    return (whole, settled) if settled.converged else (forward, found)
