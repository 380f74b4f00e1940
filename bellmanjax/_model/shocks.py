"""Draws of a single shock that is known by its log density alone, from a table of that density."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.tabulation import Support, Tabulation
from bellmanjax._tracing.additive import additive_shock
from bellmanjax._tracing.periodic import period_of
from bellmanjax._tracing.staging import Staged, stage_density

_REAL = Support(-np.inf, np.inf, False)
# Each is 2% further out than the last.
_OFFSETS = 1e-6 * np.sinh(np.linspace(-28, 28, 2801))


def _draw(key: PRNGKeyArray, log_density: Staged, near: Array, *given: Array) -> Array:
    """The table needs no constant term. That of an angle covers the one turn around its peak."""
    log_density, near, given = lax.stop_gradient((log_density, near, given))
    half: Any = np.inf

    def highest(offsets: Array) -> Array:
        heights = jax.vmap(lambda offset: log_density(near + offset, *given))(offsets)
        return near + offsets[jnp.argmax(jnp.nan_to_num(heights, nan=-np.inf, neginf=-np.inf))]

    # Outside a bounded support no slope leads to it.
    is_outside = ~jnp.isfinite(log_density(near, *given))
    near = la.rarely(is_outside, lambda: highest(jnp.asarray(_OFFSETS, near.dtype)), near)
    if (period := period_of(log_density, near, *given)) is not None:
        turn = jnp.where(period < np.inf, period, 0) * jnp.linspace(-0.5, 0.5, 65, dtype=near.dtype)
        near, half = highest(turn), period / 2

    def at(offset: Array) -> Array:
        return jnp.where(jnp.abs(offset) <= half, log_density(near + offset, *given), -jnp.inf)

    return near + Tabulation(at, _REAL, near.dtype, is_normalised=False).draw(key)


def draw_shock(
    key: PRNGKeyArray, log_density: Callable[[Array, Array], Array], near: Array, a_prev: Array
) -> Float[Array, " 1"]:
    """From `log_density(z, a_prev)`, whose mass is looked for `near` a value of `z`."""
    near = near.reshape(1)
    density = stage_density(log_density, near, a_prev)
    if (shock := additive_shock(density)) is None:
        return _draw(key, density, near, a_prev)
    # The density is one of `±z + m(a_prev)`, so one table serves all paths.
    own = density.between(shock.program.outputs, density.program.outputs, density.output)
    offset, sign = jax.jvp(lambda z: shock(z, a_prev), (0 * near,), (jnp.ones_like(near),))
    drawn = _draw(key, own, jnp.zeros(offset.shape, offset.dtype))
    return (sign * (drawn - offset)).reshape(1)
