"""A few numbers that tell one model from another, without running the filter.

Stored files hold them, so what they compute must never change.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bellmanjax._backend.host import namespace
from bellmanjax._backend.stacks import stacked, take
from bellmanjax._data.series import Series
from bellmanjax._model.traced_model import TracedModel, exact_diffuse_elements
from bellmanjax._model.transition import General
from bellmanjax._numerics import linalg as la
from bellmanjax._step.problem import Row, set_up
from bellmanjax._tracing.compiled import compiled
from bellmanjax._tracing.traced import Traced

_ROWS = 128


def _size(values: Any) -> Any:
    """It depends on signs and order, and no terms cancel in it."""
    xp = namespace(values)
    values = xp.where(xp.isfinite(values), values, 0).reshape(-1)
    return xp.sum((xp.abs(values) + values / 2) * (2 + xp.cos(xp.arange(len(values)))))


def _of_one(model: TracedModel, series: Series, pasts: Array) -> tuple[Any, Any]:
    """What is probed at each of these rows, and of the start."""
    problem = set_up(model, series)
    start = problem.start._moments
    way = 0.2 + 0.1 * jnp.cos(jnp.arange(model.size, dtype=model.dtype))
    a = (start.mean + way).reshape(model.shape)

    def at_step(row: Row) -> tuple[Array, ...]:
        obs, trans, observation, *_ = problem.parts(row)
        fit = obs.obs._log_likelihood(*observation, obs._signal(a))
        # Noise without variance has no density.
        fit = jnp.where(jnp.isfinite(fit), fit, _size(obs._signal(a)))
        if isinstance(trans, General):
            z = trans._near(a) + 0.1
            return fit, trans._next(z, a), trans._density(z, a)
        matrix, noise, _ = trans._system(model.size)
        return fit, noise.mean + la.matvec(matrix, a.reshape(-1)), la.matvec(noise.cov, way)

    flat = exact_diffuse_elements(model)
    omitted = jnp.where(jnp.any(flat), model.burn_in or 0, problem.burn_in)
    steps = jax.lax.map(at_step, Row(problem.series, pasts.astype(model.dtype)))
    return steps, (start.mean, start.cov, flat * way, omitted * way)


@compiled
def _at_rows(build: Traced, values: list[Array], series: Series, pasts: Array) -> list[Any]:
    """For each regime. Their chain counts with the transitions."""
    model = build(*values)
    if model.regimes is None:
        return [_of_one(model, series, pasts)]
    problem = set_up(model, series)
    chances = jax.vmap(lambda row: problem.chain(row).chances)(Row(problem.series, pasts))
    assert problem.start._regimes is not None
    first = problem.start._regimes.chances
    chain = (0 * chances, chances, 0 * chances), (first, *[0 * first] * 3)
    return [*(_of_one(member, series, pasts) for member in model.regimes.members), chain]


def probes(build: Traced, values: list[Array], series: Series) -> Float[np.ndarray, " 7"]:
    """The rows are taken in chunks of one size, so that a new length compiles nothing."""
    model, length = build.shapes, len(series.y)
    y, lags = np.reshape(series.y, (length, *model.y_shape)), np.arange(1, model.lags + 1)
    y, chunks = np.concatenate([np.full_like(y[:1], np.nan), y]), []
    for first in range(0, length, _ROWS):
        rows = np.minimum(first + np.arange(_ROWS), length - 1)
        pasts = y[np.maximum(rows[:, None] + 1 - lags, 0)]
        chunks.append(jax.device_get(_at_rows(build, values, take(series, rows), pasts)))
    total = np.zeros(7, model.dtype)
    for k, own in enumerate(zip(*chunks, strict=True), 1):
        steps = take(stacked([steps for steps, _ in own], np.concatenate), slice(length))
        total += k * np.array([_size(part) for part in (*steps, *own[0][1])], model.dtype)
    return total
