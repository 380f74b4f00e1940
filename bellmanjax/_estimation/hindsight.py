"""How much the smoothed path would change a forward pass's likelihood.

A forward pass knows earlier observations only as Gaussians. Where later data move a state far from
its filtered mean, the true density there can be much lower than that quadratic says.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bellmanjax._data.series import Series
from bellmanjax._estimation.likelihood import Kept, Likelihood
from bellmanjax._filtering.adjoint import Marginal
from bellmanjax._filtering.forwards import Run, run_forwards
from bellmanjax._filtering.rows import data_rows
from bellmanjax._filtering.smoother import Smoothed, run_backwards
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import Linear
from bellmanjax._numerics.cubature import normalised
from bellmanjax._paths.propagation import filters_site, marginals
from bellmanjax._step.reduction import Reduction, narrowed
from bellmanjax._step.step import Problem, Row, set_up
from bellmanjax._tracing.compiled import compiled

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
# From a row and its predicted, filtered and smoothed laws to a number.
Measure = Callable[[Problem, Row, Marginal, Marginal, Marginal], Array]


def _shortfall(problem: Problem, row: Row, _: Any, filtered: Marginal, smoothed: Marginal) -> Array:
    """How far the log density falls below its Taylor expansion, between the two means."""
    obs, _, observation, shape, _ = problem.parts(row)

    def along(share: Array) -> Array:
        signal = obs._signal((filtered[0] + share * (smoothed[0] - filtered[0])).reshape(shape))
        return obs.obs._log_likelihood(*observation, signal).astype(share.dtype)

    zero, one = jnp.zeros((), problem.dtype), jnp.ones((), problem.dtype)
    (value, slope), (_, second) = jax.jvp(lambda x: jax.jvp(along, (x,), (one,)), (zero,), (one,))
    lost = value + slope + second / 2 - along(one)
    return jnp.where(jnp.isfinite(lost), lost, 0)


def _correction(problem: Problem, row: Row, *laws: Marginal) -> Array:
    """The log of the density's mean ratio to its site, once smoothed less once filtered."""
    obs, _, observation, shape, _ = problem.parts(row)
    reduction = Reduction(narrowed(obs, observation.y, shape), shape, prefer_signal=True)
    if reduction.size > 1:
        return jnp.full((), jnp.inf, problem.dtype)
    log_obs, (point, score, curvature) = (
        reduction.objective(observation),
        filters_site(problem, row, *laws[:2]),
    )
    means, variances = map(
        jnp.stack, zip(*(marginals(reduction, *law) for law in laws[1:]), strict=True)
    )
    x = means + jnp.sqrt(jnp.maximum(variances, 0)) * jnp.asarray(_NODES, problem.dtype)[None]
    sites = (x - point[0]) * (score[0] - curvature[0] * (x - point[0]) / 2)
    log_ratios = jax.vmap(log_obs)(x.reshape(-1, 1)).reshape(x.shape) - sites
    filtered, smoothed = normalised(log_ratios + jnp.asarray(np.log(_WEIGHTS), x.dtype)[None])[1]
    return smoothed - filtered


@compiled
def _total(
    likelihood: Likelihood,
    free: Float[Array, " k"],
    known: tuple[Run, Smoothed] | None,
    *,
    measure: str,
    safeguarded: bool,
) -> Float[Array, ""]:
    def single(model: TracedModel, series: Series) -> Array:
        problem = set_up(model, series, likelihood.setup.method)
        run = known[0] if known else run_forwards(problem, safeguarded, smoothing=True)
        smoothed = known[1] if known else run_backwards(run)
        rows = data_rows(problem).steps._replace(diffuse=run.diffuse)
        at_step = jax.vmap(lambda *step: _MEASURES[measure](problem, *step))
        values = at_step(rows, *run.outcomes[:2], smoothed[:2])
        return jnp.sum(values if rows.idle is None else jnp.where(rows.idle, 0, values))

    return jnp.sum(likelihood.over_series(single, free)).astype(free.dtype)


_MEASURES: dict[str, Measure] = {"shortfall": _shortfall, "correction": _correction}


def _measured(
    measure: str, matched: Likelihood, free: Any, safeguarded: bool, kept: Kept | None
) -> Any:
    known = kept and (kept.run, run_backwards(kept.run))
    return _total(matched, free, known, measure=measure, safeguarded=safeguarded)


def taken_back(matched: Likelihood, free: Any, safeguarded: bool, kept: Kept | None) -> Any:
    """A rough measure for any signal. `kept` is the path of this likelihood at these parameters."""
    is_linear = isinstance(matched.build.shapes.trans, Linear)
    return _measured("shortfall", matched, free, safeguarded, kept) if is_linear else 0.0


def first_correction(matched: Likelihood, free: Any, safeguarded: bool, kept: Kept | None) -> float:
    """What a first sweep of expectation propagation adds. Infinite for a vector signal."""
    return float(_measured("correction", matched, free, safeguarded, kept))


def correction_of(matched: Likelihood, free: Array, *, safeguarded: bool) -> Float[Array, ""]:
    """`first_correction` under a transformation."""
    return _measured("correction", matched, free, safeguarded, None)
