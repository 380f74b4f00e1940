"""The stationary law of a linear recursion, by doubling: no m² by m² matrix is built."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.namespace import namespace


def _moved(matrix: Array, x: Array) -> Array:
    """`T x` for a mean, and `T x T'` for a covariance."""
    if namespace(matrix, x) is np:
        return matrix @ x if x.ndim == 1 else matrix @ x @ matrix.T
    return la.matvec(matrix, x) if x.ndim == 1 else la.sandwich(matrix, x)


def _doubled_sums(matrix: Array, firsts: list[Array]) -> list[Array]:
    """The sums over k of each moment moved k times. They are NaN unless the powers die out."""
    xp = namespace(matrix, firsts)
    # More doublings would let a unit root that rounding moved inside the circle pass as stable.
    limit = jnp.finfo(matrix.dtype).nmant * 5 // 6 + 2

    def has_died(power: Array) -> Array:
        return xp.max(xp.abs(power)) < la.epsilon(matrix) ** 2

    def unfinished(state: Any) -> Array:
        return ~has_died(state[0]) & (state[2] < limit)

    def double(state: Any) -> Any:
        power, totals, count = state
        square = power @ power if xp is np else la.matmul(power, power)
        return square, [total + _moved(power, total) for total in totals], count + 1

    state = matrix, firsts, np.int32(0)
    if xp is jnp:
        state = lax.while_loop(unfinished, double, state)
    while xp is np and unfinished(state):
        state = double(state)
    return [xp.where(has_died(state[0]), total, np.nan) for total in state[1]]


@np.errstate(all="ignore")
def _fixed_points(matrix: Array, constants: list[Array]) -> list[Array]:
    """Each solution of `x = constant + x moved`, from one loop. NaN if `matrix` is not stable."""
    if len(matrix) == 1:
        T = namespace(matrix).where(abs(matrix) < 1, matrix, np.nan)
        return [x / (1 - T[0] if x.ndim == 1 else (1 - T) * (1 + T)) for x in constants]
    if namespace(matrix, constants) is np:
        return _doubled_sums(np.asarray(matrix), list(map(np.asarray, constants)))  # type: ignore[arg-type]
    frozen = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        lambda xs: [x - _moved(matrix, x) for x in xs],
        list(map(jnp.asarray, constants)),
        solve=lambda _, b: _doubled_sums(frozen, b),
        transpose_solve=lambda _, b: _doubled_sums(frozen.T, b),
    )


def stationary_cov(matrix: Float[Any, "m m"], noise: Float[Any, "m m"]) -> Float[Any, "m m"]:
    """The covariance of `a = matrix @ a_prev + noise`, or NaN if it has none."""
    (cov,) = _fixed_points(matrix, [noise])
    return (cov + cov.T) / 2 if len(cov) > 1 else cov


def stationary(
    matrix: Float[Array, "m m"], shift: Float[Array, " m"], noise: Float[Array, "m m"]
) -> tuple[Float[Array, " m"], Float[Array, "m m"], Bool[Array, ""]]:
    """Mean and covariance of `a = shift + matrix @ a_prev + noise`, and whether they exist."""
    mean, cov = _fixed_points(matrix, [shift, noise])
    # As an auxiliary output of the solve, the flag would break jax.jacfwd and jax.hessian.
    return mean, la.symmetrize(cov), ~jnp.isnan(cov[0, 0])
