"""The exact moments of a Gaussian on a line times a likelihood."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.cubature import RETRY, Reading, line_rule
from bellmanjax._numerics.derivatives import expand
from bellmanjax._numerics.moments import LOG_TWO_PI
from bellmanjax._numerics.nodes import heights_at, read_nodes, resolve
from bellmanjax._numerics.solver import rough_mode
from bellmanjax._step.method import Method


class Tilted(NamedTuple):
    """The mean moves by `pull` times the old variance, and `kept` of that variance remains."""

    log_mass: Float[Array, ""]
    pull: Float[Array, ""]
    kept: Float[Array, ""]
    doubt: Float[Array, ""]
    iterations: Int[Array, ""]


class _Product(eqx.Module):
    """The log of prior times likelihood, up to a constant, at an offset from a fixed `origin`."""

    log_likelihood: Any
    origin: Float[Array, ""]
    drift: Float[Array, ""]
    precision: Float[Array, ""]

    def __call__(self, offset: Float[Array, " 1"]) -> Array:
        return (
            self.log_likelihood(self.origin + offset)
            - self.precision * (offset[0] - self.drift) ** 2 / 2
        )


def tilt(
    log_likelihood: Any, mean: Float[Array, ""], variance: Float[Array, ""], method: Method
) -> Tilted:
    """`log_likelihood` is a pytree that maps a vector of one element to a number."""
    frozen, origin, spread = lax.stop_gradient(
        (log_likelihood, mean, jnp.sqrt(lax.stop_gradient(variance)))
    )
    search = rough_mode(lambda x: expand(frozen, x, True), spread[None, None], origin[None])
    mode = jnp.where(search.converged, search.point[0], origin)
    (bend,) = expand(frozen, mode[None], True).curvature
    sharpness = 1 + spread**2 * bend
    # Nodes cannot tell apart states that rounding cannot.
    is_known = spread <= la.epsilon(mean) ** 0.75 * jnp.abs(origin)
    safe_variance, spread = jnp.where(is_known, 1, variance), jnp.where(is_known, 1, spread)
    centre = mode - origin
    scale = spread * lax.rsqrt(jnp.where(search.converged & (sharpness > 0.5), sharpness, 1))
    product = _Product(log_likelihood, origin, mean - origin, 1 / safe_variance)

    @jax.checkpoint
    def finely(product: _Product) -> Reading:
        fixed = lax.stop_gradient(product)
        ends = jnp.minimum(centre, 0) - 10 * spread, jnp.maximum(centre, 0) + 10 * spread
        offsets, log_weights = resolve(lambda x: fixed(x[None]), centre, scale, *ends)
        return read_nodes(offsets, log_weights, heights_at(product, offsets[:, None])[0])

    rule = line_rule(method.nodes)
    points = centre + scale * jnp.asarray(rule.points, mean.dtype)
    first = rule.read(heights_at(product, points)[0]).moved(centre, scale)
    # A second peak could lie wherever the prior has weight.
    covers = 300 * scale > jnp.abs(centre) + 4 * spread
    retry = ~((first.doubt < RETRY) & covers) & ~is_known & jnp.isfinite(origin)
    log_total, middle, width, doubt = la.rarely(retry, lambda: finely(product), first)
    log_mass = log_total - (LOG_TWO_PI + jnp.log(safe_variance)) / 2
    found = (
        log_mass,
        (middle - product.drift) * product.precision,
        width * product.precision,
        doubt,
    )

    def at_a_point() -> tuple[Array, Array, Array, Array]:
        value, (slope,), (bend,) = expand(log_likelihood, mean[None], True)
        return value + variance * (slope**2 - bend) / 2, slope, 1 - variance * bend, 0 * doubt

    return Tilted(*la.rarely(is_known, at_a_point, found), jnp.maximum(search.steps, 0))
