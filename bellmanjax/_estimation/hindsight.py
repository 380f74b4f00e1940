"""How much the smoothed path would change a forward pass's likelihood.

A forward pass knows earlier observations only as Gaussians. Where later data move a state far from
its filtered mean, the true density there can be much lower than that quadratic says.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bellmanjax._data.series import Series
from bellmanjax._estimation.likelihood import Kept, Likelihood
from bellmanjax._filtering.adjoint import Marginal
from bellmanjax._filtering.forwards import SMOOTHING, Run, run_forwards
from bellmanjax._filtering.gaussian import GaussianFilter
from bellmanjax._filtering.rows import data_rows
from bellmanjax._filtering.smoother import Smoothed
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics.cubature import normalised
from bellmanjax._paths.propagation import filters_site, marginals
from bellmanjax._step.problem import Problem, Row, set_up
from bellmanjax._step.reduction import Reduction, narrowed
from bellmanjax._tracing.compiled import compiled

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)


def _correction(problem: Problem, row: Row, *laws: Marginal) -> Array:
    """The log of the density's mean ratio to its site, once smoothed less once filtered."""
    obs, _, observation, shape, *_ = problem.parts(row)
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
    filter: GaussianFilter,
) -> Float[Array, ""]:
    def single(model: TracedModel, series: Series) -> Array:
        problem = set_up(model, series)
        run = known[0] if known else run_forwards(filter, problem, SMOOTHING)
        smoothed = known[1] if known else filter.backward(run)
        rows = data_rows(problem).steps._replace(diffuse=run.diffuse)
        at_step = jax.vmap(functools.partial(_correction, problem))
        values = at_step(rows, *run.path[:2], smoothed[:2])
        return jnp.sum(values if rows.idle is None else jnp.where(rows.idle, 0, values))

    return jnp.sum(likelihood.over_series(single, free)).astype(free.dtype)


def first_correction(
    likelihood: Likelihood, free: Any, kept: Kept | None = None, *, filter: GaussianFilter
) -> Float[Array, ""]:
    """What a first sweep of expectation propagation adds. Infinite for a vector signal.

    `kept` is the path of this likelihood at these parameters, if that is at hand.
    """
    return _total(likelihood, free, kept and (kept.run, filter.backward(kept.run)), filter=filter)
