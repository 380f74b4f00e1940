"""The stationary law of `a = shift + T a_prev + noise`: step 1 of the paper's Table 3.

The covariance solves the Lyapunov equation P = T P T' + Q, so P = Σ Tᵏ Q Tᵏ'. Doubling sums that
with no m² by m² matrix: from A = T and P = Q, repeat P ← P + A P A' and A ← A² until A vanishes.
The mean Σ Tᵏ shift is summed in the same loop, as one more column beside P.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.host import namespace
from bellmanjax._numerics import linalg as la


def _times(a: Array, b: Array) -> Array:
    return a @ b if namespace(a, b) is np else la.matmul(a, b)


def _propagate(T: Float[Array, "m m"], moments: Float[Array, "m k"]) -> Float[Array, "m k"]:
    """Map `P` to `T P T'`, or `[P, a]` to `[T P T', T a]`."""
    left = _times(T, moments)
    return namespace(left).concatenate([_times(left[:, : len(T)], T.T), left[:, len(T) :]], axis=1)


def _doubled_sum(T: Float[Any, "m m"], first: Float[Any, "m k"]) -> Float[Array, "m k"]:
    """The sum over k ≥ 0 of `first` propagated k times, or NaN unless the powers of `T` vanish."""
    xp = namespace(T, first)
    # More doublings would let a unit root that rounding moved inside the circle pass as stable.
    limit = jnp.finfo(T.dtype).nmant * 5 // 6 + 2

    def has_vanished(power: Array) -> Array:
        return xp.max(xp.abs(power)) < la.epsilon(T) ** 2

    def unfinished(state: Any) -> Array:
        return ~has_vanished(state[0]) & (state[2] < limit)

    def double(state: Any) -> Any:
        power, total, count = state
        return _times(power, power), total + _propagate(power, total), count + 1

    state = T, first, np.int32(0)
    if xp is jnp:
        state = lax.while_loop(unfinished, double, state)
    while xp is np and unfinished(state):
        state = double(state)
    return xp.where(has_vanished(state[0]), state[1], np.nan)


@np.errstate(all="ignore")
def _fixed_point(T: Any, constant: Any) -> Float[Array, "m k"]:
    """Solve `x = _propagate(T, x) + constant`. Tangents solve it too, and cotangents with `T'`."""
    if namespace(T, constant) is np:
        return _doubled_sum(np.asarray(T), np.asarray(constant))
    frozen = lax.stop_gradient(T)
    # One array holds both moments: with two results, JAX cannot transpose a solve if one is unused.
    return lax.custom_linear_solve(
        lambda x: x - _propagate(T, x),
        constant,
        solve=lambda _, b: _doubled_sum(frozen, b),
        transpose_solve=lambda _, b: _doubled_sum(frozen.T, b),
    )


def stationary_cov(T: Float[Any, "m m"], noise: Float[Any, "m m"]) -> Float[Any, "m m"]:
    """The covariance of `a = T a_prev + noise`, or NaN if it has none."""
    if len(T) == 1:
        return noise / namespace(T).where(abs(T) < 1, (1 - T) * (1 + T), np.nan)
    cov = _fixed_point(T, noise)
    return (cov + cov.T) / 2


def stationary(
    T: Float[Array, "m m"], shift: Float[Array, " m"], noise: Float[Array, "m m"]
) -> tuple[Float[Array, " m"], Float[Array, "m m"], Bool[Array, ""]]:
    """Mean and covariance of `a = shift + T a_prev + noise`, and whether they exist."""
    if len(T) == 1:
        return shift / (1 - T[0]), noise / ((1 - T) * (1 + T)), jnp.abs(T[0, 0]) < 1
    both = jnp.asarray(_fixed_point(T, jnp.concatenate([noise, shift[:, None]], axis=1)))
    # As an auxiliary output of the solve, the flag would break jax.jacfwd and jax.hessian.
    return both[:, -1], la.symmetrize(both[:, :-1]), ~jnp.isnan(both[0, 0])
