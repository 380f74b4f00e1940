"""From a likelihood to estimates, their errors and a verdict."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from bellmanjax._backend.jaxprs import is_staged, is_traced
from bellmanjax._backend.rules import with_rule
from bellmanjax._data.padding import unpadded
from bellmanjax._estimation import likelihood as kernels
from bellmanjax._estimation.checking import Optimum
from bellmanjax._estimation.constraints import Layout
from bellmanjax._estimation.curvature import Hessian, Loss, Metric, uncertainty
from bellmanjax._estimation.engine import HOST, STAGED, Engine
from bellmanjax._estimation.errors import on_users_scale
from bellmanjax._estimation.evaluator import Evaluator
from bellmanjax._estimation.likelihood import Kept, Likelihood, Notes
from bellmanjax._estimation.optimisers import (
    Bfgs,
    Optax,
    has_arrived,
    identified,
    minimise,
    unmeasured,
)
from bellmanjax._estimation.progress import watching
from bellmanjax._estimation.sharding import is_worth_sharding, sharded_gradient
from bellmanjax._estimation.summary import Findings
from bellmanjax._numerics.linalg import epsilon
from bellmanjax._tracing.compiled import compiled_precisely
from bellmanjax._tracing.keys import Keyed


class Estimate(NamedTuple):
    log_likelihood: Array
    converged: Array
    observations: Array
    evaluations: Array
    safeguarded: Array
    cov: Float[Array, "k k"]
    values: list[Array]
    errors: list[Array]
    free_cov: Array
    log_prior: Array | None
    findings: Findings
    optimum: Optimum
    status: Array
    kept: Kept | None = None


def lowest_loss(xp: Any, y: Array) -> Float[Array, ""]:
    """A constant y has no best fit, once the noise is down to half its digits and still shrinks."""
    y = xp.asarray(y, jnp.result_type(float))
    top, bottom = (xp.where(xp.isnan(y), -xp.inf, sign * y).max() for sign in (1, -1))
    each = xp.minimum(xp.log(epsilon(y) ** 0.55 * xp.maximum(xp.abs(top), 1)), -3)
    return xp.where(top == -bottom, each * (~xp.isnan(y)).sum(), -xp.inf).astype(y.dtype)


def loss_of(likelihood: Likelihood, engine: Engine, evaluate: Any, lowest: Any = None) -> Loss:
    layout, is_rough = Layout(likelihood.starts), likelihood.setup.method._matches
    own = engine.arrays.asarray(layout.first()), layout.reach(engine.arrays), lowest
    return Loss(evaluate, layout.has_edges, is_rough, engine, likelihood.is_large, *own)


def _estimate(
    likelihood: Likelihood,
    resumed: Array | None,
    *,
    optimizer: Keyed,
    max_evaluations: int,
    engine: Engine = STAGED,
    show: Callable[[Any], None] = lambda _: None,
    evaluator: Evaluator | None = None,
) -> Estimate:
    xp, setup = engine.arrays, likelihood.setup
    at = evaluator or functools.partial(kernels.evaluate_by_either_pass, likelihood)

    def is_safeguarded() -> bool:
        return evaluator is None or evaluator.safeguarded

    def evaluate(point: Array) -> tuple[Array, Array, Any]:
        value, gradient, notes, _ = at(engine.unfused(point))
        show(value)
        return xp.asarray(value), xp.asarray(gradient), notes

    loss = loss_of(likelihood, engine, evaluate, lowest_loss(xp, likelihood.series.y))
    first = loss.origin if resumed is None else xp.asarray(resumed)
    statuses = xp.zeros(likelihood.series.y.shape[: 1 + setup.panel], np.int8)
    blank = Notes(statuses, xp.asarray(False), engine.count(), xp.asarray(True))
    search: Bfgs | Optax = Bfgs()
    if not isinstance(optimizer.value, str):

        def step(*state: Any) -> Any:
            options: Any = {"optimizer": optimizer, "safeguarded": is_safeguarded()}
            return kernels.optax_step(likelihood, *state, **options)

        search = Optax(lambda point: (point, optimizer.value.init(jnp.asarray(point))), step)

    if not first.size:
        value, _, notes, _ = at(first)
        found = unmeasured(xp, first, xp.asarray(value), xp.diag(first), notes)
        way = Metric(found.hessian, first, first.sum(), xp.asarray(True), xp.asarray(False))
        evaluations = engine.count()
    else:
        found, way, evaluations = minimise(loss, first, search, max_evaluations, blank)
    is_short = evaluator and evaluator.has_refused and falls_short(loss, found, way)
    if evaluator and is_short and evaluations < max_evaluations:
        evaluator.change_pass()
        left = max_evaluations - int(evaluations)
        found, way, more = minimise(loss, found.point, search, left, blank)
        evaluations = evaluations + more
    products = None
    if setup.covariance == "sandwich" and first.size:
        products = kernels.score_products(likelihood, found.point, safeguarded=is_safeguarded())
    return concluded(likelihood, loss, found, way, evaluations, products)


def falls_short(loss: Loss, found: Hessian, way: Metric) -> Array:
    """Whether the maximum may lie among the points that the fast pass could not certify."""
    return (~has_arrived(loss, way) | found.at_wall.any(-1)) & ~(found.value <= loss.lowest)


def concluded(
    likelihood: Likelihood,
    loss: Loss,
    found: Hessian,
    way: Metric,
    evaluations: Array,
    products: Array | None,
) -> Estimate:
    """What the end of a search comes to. The `products` of the scores make a sandwich."""
    xp, setup, edges = loss.engine.arrays, likelihood.setup, loss.has_edges
    spread, free_cov, loose = None, found.hessian, xp.zeros(len(edges), bool)
    if found.hessian.size:
        spread = uncertainty(loss, found, way.distance)
        free_cov, is_flat = spread.cov, (spread.ridges**2).sum(axis=1) > 1e-4
        loose = spread.at_edge | is_flat | (edges & (xp.diagonal(free_cov) > 1))
        if products is not None:
            spread = spread._replace(cov=free_cov @ xp.asarray(products) @ free_cov)
    is_finite = xp.isfinite(found.value)
    wanted = spread if setup.covariance else None
    table = on_users_scale(likelihood.starts, found.point, wanted, way.is_peak & is_finite)
    prior: Any = likelihood.prior and xp.asarray(kernels.prior_at(likelihood, found.point))
    status, narrow, count, certified = map(xp.asarray, found.extra)
    arrived = has_arrived(loss, way)
    flagged = (status != 0).sum(dtype=np.int32)
    at_edge, unidentified = xp.asarray(table.at_edge), xp.asarray(table.unidentified) & arrived
    return Estimate(
        -found.value if prior is None else -found.value - prior,
        arrived & (flagged == 0) & is_finite & (count > 0),
        count,
        evaluations,
        ~certified,
        table.cov,
        table.values,
        table.errors,
        found.hessian[:0, :0] if wanted is None else wanted.cov,
        prior,
        Findings(arrived, way.distance, flagged, narrow, at_edge, unidentified),
        Optimum(loss.origin, found.point, free_cov, xp.diagonal(found.hessian), loose),
        status,
    )


estimate_staged = compiled_precisely(_estimate)


def _no_derivative(*_: Any) -> NoReturn:
    raise TypeError(
        "bj.fit cannot be differentiated. Differentiate bj.log_likelihood, or pass what the fit "
        "depends on through jax.lax.stop_gradient."
    )


def _refuse_derivatives(arrays: list[Array]) -> None:
    # The rule is the same object at every call, so that `batch` knows the code again.
    with_rule(arrays, jax.make_jaxpr(lambda *same: same)(*arrays), _no_derivative, "refusal")


def budget(likelihood: Likelihood, optimizer: Any, max_evaluations: int | None) -> int:
    usual = 1_000 if optimizer == "bfgs" and not likelihood.is_large else 10_000
    return usual if max_evaluations is None else max_evaluations


def search_options(likelihood: Likelihood, optimizer: Any, max_evaluations: int | None) -> Any:
    most = budget(likelihood, optimizer, max_evaluations)
    if optimizer == "bfgs" and likelihood.is_large:
        optimizer = optax.lbfgs(memory_size=30)
    return {"optimizer": identified(optimizer, likelihood.size), "max_evaluations": most}


def estimate(
    likelihood: Likelihood,
    resumed: Array | None,
    optimizer: Any,
    max_evaluations: int | None,
    progress: bool | None,
    across_processes: bool = False,
) -> Estimate:
    """Search from the starting values, or from the `resumed` unconstrained point."""
    options = search_options(likelihood, optimizer, max_evaluations)
    if is_staged(likelihood, resumed):
        if varying := [leaf for leaf in jax.tree.leaves(likelihood) if is_traced(leaf)]:
            _refuse_derivatives(varying)
        return estimate_staged(likelihood, resumed, **options)
    searched = likelihood.for_host()
    sharing: Any = contextlib.nullcontext(
        lambda free, safeguarded: kernels.evaluate(searched, free, safeguarded=safeguarded)
    )
    if is_worth_sharding(likelihood, across_processes):
        sharing = sharded_gradient(likelihood, across_processes)
    with (
        watching(progress) as show,
        sharing as at,
        np.errstate(all="ignore"),
        jax.debug_nans(False),
    ):
        # Only BFGS can shorten a step.
        evaluator = Evaluator(at, likelihood.passes_differ, options["optimizer"].value == "bfgs")
        found = _estimate(searched, resumed, engine=HOST, show=show, evaluator=evaluator, **options)
        kept = evaluator.kept_at(found.optimum.point) if searched.keeps_whole_path else None
        if not likelihood.setup.panel:
            found = found._replace(status=unpadded(found.status, likelihood.series))
        return jax.device_put(found)._replace(kept=kept)
