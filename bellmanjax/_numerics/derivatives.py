"""Expansions f(x + d) ≈ value + gradient'd - d'curvature d / 2, by automatic differentiation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bellmanjax._backend import jaxprs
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
    if separable or len(x) == 1:
        return expand(function, x, separable)
    # A dense Hessian makes matrix products of a user's `Z @ a`, for which XLA would call a library.
    program, closed = jaxprs.opened(jax.make_jaxpr(lambda x: expand(function, x, False))(x))
    return Expansion(*jaxprs.evaluate(program, [*closed, x], _with_small_products))


def _with_small_products(equation: Any, operands: list[Any]) -> list[Any]:
    if jaxprs.name_of(equation) == "dot_general":
        (left, right), batch = equation.params["dimension_numbers"]
        (a, b), dtype = operands, equation.outvars[0].aval.dtype
        is_plain = a.ndim == b.ndim == 2 and a.dtype == b.dtype == dtype
        if is_plain and len(left) == 1 and not batch[0]:
            return [la.row_products(a if left[0] else a.T, b if right[0] else b.T)]
    return jaxprs.apply(equation, operands)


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
