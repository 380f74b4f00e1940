"""A few numbers that tell one model from another, without running the filter.

Stored files hold them, so what they compute must never change.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bellmanjax._data.series import Series
from bellmanjax._model.traced_model import TracedModel, exact_diffuse_elements
from bellmanjax._model.transition import General
from bellmanjax._numerics import linalg as la
from bellmanjax._step.problem import Row, set_up
from bellmanjax._step.state import remember
from bellmanjax._tracing.compiled import compiled


def _size(values: Array) -> Array:
    """It depends on signs and order, and no terms cancel in it."""
    values = jnp.where(jnp.isfinite(values), values, 0).reshape(-1)
    return jnp.sum((jnp.abs(values) + values / 2) * (2 + jnp.cos(jnp.arange(len(values)))))


@compiled
def probes(model: TracedModel, series: Series) -> Float[Array, " 7"]:
    problem = set_up(model, series)
    start, way = (
        problem.start._moments,
        0.2 + 0.1 * jnp.cos(jnp.arange(model.size, dtype=model.dtype)),
    )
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

    pasts = jax.lax.scan(lambda p, y: (remember(p, y), p), problem.start._past, problem.series.y)[1]
    steps = jax.lax.map(at_step, Row(problem.series, pasts))
    flat = exact_diffuse_elements(model)
    omitted = jnp.where(jnp.any(flat), model.burn_in or 0, problem.burn_in)
    parts = (*steps, start.mean, start.cov, flat * way, omitted * way)
    return jnp.stack([_size(part) for part in parts])
