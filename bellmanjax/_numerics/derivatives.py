"""Expansions f(x + d) ≈ value + gradient'd - d'curvature d / 2, by automatic differentiation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bellmanjax._numerics import linalg as la


class Expansion(NamedTuple):
    """A function near a point. `curvature` is minus its Hessian, or that matrix's diagonal."""

    value: Float[Array, ""]
    gradient: Float[Array, " d"]
    curvature: Float[Array, "d *d"]

    def at(self, offset: Float[Array, " d"]) -> Float[Array, ""]:
        return self.value + la.dot(offset, self.gradient - la.multiply(self.curvature, offset) / 2)


@functools.partial(jax.jit, static_argnums=2, inline=True)
def expand_once(function: Any, x: Float[Array, " d"], separable: bool) -> Expansion:
    """`expand` for a function that is a pytree. JAX caches the trace, and so derives it once."""
    return expand(function, x, separable)


def expand(function: Callable[[Array], Array], x: Float[Array, " d"], separable: bool) -> Expansion:
    """Expand at `x`. A `separable` function is a sum of terms in one coordinate each."""

    def along(direction: Array) -> tuple[tuple[Array, Array], Array]:
        primal, (_, change) = jax.jvp(jax.value_and_grad(function), (x,), (direction,))
        return primal, change

    # The Hessian is then diagonal, so its product with a vector of ones is that diagonal.
    if separable or len(x) == 1:
        (value, gradient), hessian = along(jnp.ones_like(x))
    else:
        (value, gradient), hessian = jax.vmap(along, out_axes=(None, 0))(la.identity(x))
    return Expansion(value, gradient, -hessian)
