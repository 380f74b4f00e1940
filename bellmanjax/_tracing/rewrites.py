"""Operations of the same value as those in a density, with cheaper and safer derivatives."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bellmanjax._backend import jaxprs
from bellmanjax._backend.cpu import SMALL
from bellmanjax._backend.jaxprs import Program
from bellmanjax._backend.logarithm import apply_widely, is_logarithm
from bellmanjax._numerics.gamma import log_gamma
from bellmanjax._numerics.moments import with_value


def _times_log(factor: Array | float, exponent: Array) -> Array:
    """`xlogy(factor, exp(exponent))`, also once that power is zero or infinite."""
    limits = np.finfo(exponent.dtype)
    beyond = (exponent < np.log(limits.tiny)) | (exponent > np.log(limits.max))
    # Unless the factor is zero, this overflows. A test of the factor would slow a batch by half.
    large = jnp.where(beyond, jnp.where(exponent > 0, limits.max, -limits.max), exponent)
    value = factor * large * jnp.where(beyond, limits.max, 1)
    return with_value(lax.stop_gradient(value), factor * exponent)


def _takes_log(equation: Any) -> bool:
    """Of a real number: a complex logarithm wraps its angle, so it does not undo `exp`."""
    is_log = equation.primitive is lax.log_p or equation.params.get("name") == "jax.xlogy"
    return is_log and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)


def _is_small_solve(equation: Any) -> bool:
    is_solve = equation.primitive.name == "triangular_solve"
    return is_solve and equation.invars[0].aval.shape[-1] <= SMALL


def _solved_by_inverse(equation: Any, matrix: Array, right: Array) -> Array:
    """A constant matrix is then inverted outside the loop, which then calls no library."""
    eye = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    (inverse,) = jaxprs.apply(equation, [matrix, eye])
    first, second = (inverse, right) if equation.params["left_side"] else (right, inverse)
    return jnp.sum(first[..., None] * second[..., None, :, :], axis=-2)


def can_rewrite(program: Program) -> bool:
    powers = {id(e.outvars[0]) for e in program.equations if e.primitive is lax.exp_p}
    return any(
        e.primitive is lax.lgamma_p
        or _is_small_solve(e)
        or is_logarithm(e)
        or (_takes_log(e) and id(e.invars[-1]) in powers)
        for e in program.equations
    )


class Rewriter:
    """Applies the equations of one run. It cancels `log(exp(x))`, and uses our log-gamma.

    Log links are full of the former, whose derivatives would divide `exp(x)` by itself.
    """

    def __init__(self) -> None:
        self._exponents: dict[int, Array] = {}

    def __call__(self, equation: Any, operands: list[Any]) -> list[Any]:
        primitive = equation.primitive
        if _is_small_solve(equation):
            return [_solved_by_inverse(equation, *operands)]
        if primitive is lax.lgamma_p:
            return [log_gamma(*operands)]
        if primitive is lax.exp_p:
            self._exponents[id(equation.outvars[0])] = operands[0]
        elif _takes_log(equation) and id(equation.invars[-1]) in self._exponents:
            *factor, power = (jnp.asarray(x, equation.outvars[0].aval.dtype) for x in operands)
            exponent = self._exponents[id(equation.invars[-1])].astype(power.dtype)
            return [_times_log(factor[0] if factor else 1.0, exponent)]
        return apply_widely(equation, operands)
