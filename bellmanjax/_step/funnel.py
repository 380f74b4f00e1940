"""Moments in two coordinates, one of which sets the width of the other, as a log variance does.

No fixed shape of nodes suits such a funnel, so each node for the one gets its own for the other.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.cubature import even_rule, normalised, weighted
from bellmanjax._numerics.moments import LOG_TWO_PI, Moments
from bellmanjax._step.tilting import FixedLine, Tilted
from bellmanjax._tracing.staging import stage

_NODES = 32


def _axes(log_obs: Any, point: Array, stds: Array) -> Float[Array, "2 2"]:
    """As rows, and last the one along which the density is nearer to a parabola."""
    eye = la.identity(point)

    def third_difference(way: Array) -> Array:
        values = jax.vmap(lambda k: log_obs(point + k * way))(jnp.arange(4, dtype=way.dtype) - 1.5)
        return jnp.abs(values[3] - values[0] - 3 * (values[2] - values[1]))

    bends = jax.vmap(third_difference)(eye * stds[None])
    return jnp.where(bends[0] < bends[1], eye[::-1], eye)


def match(log_obs: Any, prior: Moments, mean: Array, cov: Array) -> tuple[Array, ...]:
    """The mean, covariance, log mass and error, given a rough `mean` and `cov`."""
    frozen, mean, stds = lax.stop_gradient((log_obs, mean, jnp.sqrt(la.diagonal(cov))))
    axes, rule = _axes(frozen, mean, stds), even_rule(_NODES)
    (first, second), P = la.matvec(axes, prior.mean), la.sandwich(axes, prior.cov)
    scale = 1.3 * la.dot(axes[0], stds)
    outer = la.dot(axes[0], mean) + scale * jnp.asarray(rule.points[:, 0], mean.dtype)
    centres, rest = second + P[0, 1] / P[0, 0] * (outer - first), P[1, 1] - P[0, 1] ** 2 / P[0, 0]

    def given(x: Array, centre: Array) -> Tilted:
        along = stage(lambda z: log_obs(x * axes[0] + z * axes[1]), centre[None])
        return FixedLine()(along, centre, rest, False)

    inner = jax.vmap(given)(outer, centres)
    heights = inner.log_mass - ((outer - first) ** 2 / P[0, 0] + jnp.log(P[0, 0]) + LOG_TWO_PI) / 2
    shares, log_mass = normalised(heights + jnp.log(scale) + float(rule.log_weights[0]))
    points = la.matmul(jnp.stack([outer, centres + rest * inner.score], axis=1), axes)
    mean, between = weighted(points, shares)
    within = rest * la.dot(shares, inner.kept) * la.outer(axes[1], axes[1])
    error = jnp.maximum(rule.error(shares, heights), la.dot(shares, jnp.minimum(inner.error, 1)))
    return mean, between + within, log_mass, lax.stop_gradient(error)
