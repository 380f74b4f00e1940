"""From a likelihood to estimates, their errors and a verdict."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bellmanjax._backend.jaxprs import is_staged, is_traced
from bellmanjax._backend.rules import differentiated_by
from bellmanjax._data.padding import unpadded
from bellmanjax._estimation import likelihood as kernels
from bellmanjax._estimation.checking import Landing
from bellmanjax._estimation.constraints import Layout, Start
from bellmanjax._estimation.curvature import Loss, Metric, Survey, uncertainty
from bellmanjax._estimation.engine import HOST, STAGED, Engine
from bellmanjax._estimation.likelihood import Likelihood
from bellmanjax._estimation.optimisers import Bfgs, Optax, identified, minimise, tolerance
from bellmanjax._estimation.progress import watching
from bellmanjax._estimation.summary import Findings
from bellmanjax._numerics import linalg as la
from bellmanjax._tracing.compiled import compiled
from bellmanjax._tracing.keys import Keyed


class Estimate(NamedTuple):
    log_likelihood: Array
    converged: Array
    observations: Array
    evaluations: Array
    cov: Float[Array, "k k"]
    values: list[Array]
    errors: list[Array]
    findings: Findings
    landing: Landing
    status: Array


@compiled
def _on_users_scale(
    starts: list[Start], point: Array, cov: Array, meaningless: Array
) -> tuple[Array, list[Array], list[Array]]:
    """The covariance, the values and their standard errors."""
    layout = Layout(starts)
    if point.size:
        cov = la.symmetrize(la.sandwich(jax.jacfwd(layout.estimated)(point), cov))
        cov = jnp.where(meaningless[:, None] | meaningless[None, :], jnp.nan, cov)
    values, errors = layout.values(point), layout.split(jnp.sqrt(jnp.diagonal(cov)))
    pairs = zip(errors, values, strict=True)
    return cov, values, [e if e.shape == v.shape else jnp.zeros_like(v) for e, v in pairs]


def _estimate(
    likelihood: Likelihood,
    resumed: Array | None,
    *,
    optimizer: Keyed,
    max_evaluations: int,
    engine: Engine = STAGED,
    show: Callable[[Any], None] = lambda _: None,
) -> Estimate:
    xp, setup = engine.arrays, likelihood.setup
    origin, count = map(xp.asarray, kernels.first_point(likelihood))
    first = origin if resumed is None else xp.asarray(resumed)

    def evaluate(point: Array) -> tuple[Array, Array, Any]:
        value, gradient, extra = kernels.gradient_at(likelihood, engine.unfused(point))
        show(value)
        return xp.asarray(value), xp.asarray(gradient), extra

    loss = Loss(evaluate, Layout(likelihood.starts).has_edges, setup.method._matches, engine)
    if first.size:
        search: Bfgs | Optax = Bfgs()
        if not isinstance(optimizer.value, str):
            step = functools.partial(kernels.optax_step, likelihood, count, optimizer=optimizer)
            search = Optax(lambda point: (point, optimizer.value.init(jnp.asarray(point))), step)
        blank = xp.zeros(likelihood.series.y.shape[: 1 + setup.panel], np.int8), xp.asarray(False)
        found, way, evaluations = minimise(loss, first, search, max_evaluations, blank)
        free_cov, at_edge, unidentified = uncertainty(loss, found, way.distance)
    else:
        free_cov, at_edge = xp.zeros((0, 0), first.dtype), xp.zeros(0, bool)
        value, extra = kernels.value_at(likelihood, first)
        found = Survey(first, xp.asarray(value), first, free_cov, first, extra)
        way = Metric(
            free_cov, first, xp.zeros((), first.dtype), xp.asarray(True), xp.asarray(False)
        )
        unidentified, evaluations = at_edge, engine.count()

    cov, is_finite = free_cov, xp.isfinite(found.value)
    if setup.covariance == "sandwich" and first.size:
        cov = cov @ xp.asarray(kernels.score_products(likelihood, found.point)) @ cov
    meaningless = at_edge | unidentified | ~way.is_peak | ~is_finite
    (status, narrow), arrived = found.extra, way.is_peak & (way.distance <= tolerance(loss, first))
    flagged = (xp.asarray(status) != 0).sum(dtype=np.int32)
    findings = Findings(arrived, way.distance, flagged, narrow, at_edge, unidentified & arrived)
    loose = at_edge | unidentified | (loss.has_edges & (xp.diagonal(free_cov) > 1))
    return Estimate(
        -found.value,
        arrived & (flagged == 0) & is_finite & (count > 0),
        count,
        evaluations,
        *_on_users_scale(likelihood.starts, found.point, cov, meaningless),
        findings,
        Landing(origin, found.point, free_cov, xp.diagonal(found.hessian), loose),
        status,
    )


_estimate_staged = compiled(_estimate)


def _no_derivative(*_: Any) -> NoReturn:
    raise TypeError(
        "bj.fit cannot be differentiated. Differentiate bj.log_likelihood, or pass what the fit "
        "depends on through jax.lax.stop_gradient."
    )


@differentiated_by(_no_derivative)
def _refuse_derivatives(arrays: list[Array]) -> list[Array]:
    return arrays


def estimate(
    likelihood: Likelihood,
    resumed: Array | None,
    optimizer: Any,
    max_evaluations: int,
    progress: bool | None,
) -> Estimate:
    """Search from the starting values, or from the `resumed` unconstrained point."""
    known = identified(optimizer, len(Layout(likelihood.starts).has_edges))
    options: Any = {"optimizer": known, "max_evaluations": max_evaluations}
    if is_staged(likelihood, resumed):
        if varying := [leaf for leaf in jax.tree.leaves(likelihood) if is_traced(leaf)]:
            _refuse_derivatives(varying)
        return _estimate_staged(likelihood, resumed, **options)
    with watching(progress) as show, np.errstate(all="ignore"), jax.debug_nans(False):
        found = _estimate(likelihood.for_host(), resumed, engine=HOST, show=show, **options)
        if not likelihood.setup.panel:
            found = found._replace(status=unpadded(found.status, likelihood.series))
        return jax.device_put(found)
