"""The stationary law of a linear recursion, by doubling: no m² by m² matrix is built."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._numerics import linalg as la


def _doubled_sum(left: Array, first: Array, two_sided: bool) -> tuple[Array, Bool[Array, ""]]:
    """The sum over k of `Tᵏ first` or `Tᵏ first Tᵏ'`, and whether the powers died out."""
    # More doublings would let a unit root that rounding moved inside the circle pass as stable.
    limit = jnp.finfo(left.dtype).nmant * 5 // 6 + 2

    def alive(power: Array) -> Array:
        return ~(jnp.max(jnp.abs(power)) < la.epsilon(left) ** 2)

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, total, count = state
        later = la.sandwich(power, total) if two_sided else la.matvec(power, total)
        return la.matmul(power, power), total + later, count + 1

    power, total, _ = lax.while_loop(
        lambda state: alive(state[0]) & (state[2] < limit), double, (left, first, jnp.int32(0))
    )
    return total, ~alive(power)


def _fixed_point(matrix: Array, constant: Array) -> Array:
    two_sided = constant.ndim == 2
    frozen = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        lambda x: x - (la.sandwich(matrix, x) if two_sided else la.matvec(matrix, x)),
        constant,
        solve=lambda _, b: _doubled_sum(frozen, b, two_sided)[0],
        transpose_solve=lambda _, b: _doubled_sum(frozen.T, b, two_sided)[0],
    )


def stationary(
    matrix: Float[Array, "m m"], shift: Float[Array, " m"], noise: Float[Array, "m m"]
) -> tuple[Float[Array, " m"], Float[Array, "m m"], Bool[Array, ""]]:
    """Mean and covariance of `a = shift + matrix @ a_prev + noise`, and whether they exist."""
    if len(matrix) == 1:
        stable = jnp.abs(matrix[0, 0]) < 1
        return shift / (1 - matrix[0]), noise / ((1 - matrix) * (1 + matrix)), stable
    # As an auxiliary output of a solve, this flag would break jax.jacfwd and jax.hessian.
    _, stable = _doubled_sum(lax.stop_gradient(matrix), jnp.zeros_like(shift), two_sided=False)
    return _fixed_point(matrix, shift), la.symmetrize(_fixed_point(matrix, noise)), stable
