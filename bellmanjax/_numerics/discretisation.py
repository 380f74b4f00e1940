"""The mean and covariance of a stochastic differential equation after a time `dt`.

For da = (c + A a) dt + dW, with A = `drift` and Var[dW] = `cov` dt, the exact transition has

    T = exp(A dt),    intercept = ∫ exp(A s) c ds,    Q = ∫ exp(A s) cov exp(A s)' ds,

where s runs from 0 to dt. A nonlinear drift is linearised along its mean in `integrated_moments`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Real

from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.special import expm1_over

# With `drift * h` under an eighth, the series' last term is below 1e-17 of its first.
_SHORT, _TERMS = 1 / 8, 12
# Reverse mode needs a fixed number of doublings. They come in groups, and spare ones are skipped.
_GROUPS, _DOUBLINGS = 8, 7
MOST_PIECES = 64
# Runge and Kutta's classical stages: where each is taken, and its weight.
_STAGES = ((0, 1 / 2, 1 / 2, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6))


def independent_system(drift: Array, cov: Array, c: Array, dt: Array) -> tuple[Array, Array, Array]:
    """`T`, `Q` and `c` for elements that each follow their own equation."""
    Q, shift = cov * expm1_over(2 * drift, dt), c * expm1_over(drift, dt)
    return jnp.exp(drift * dt), Q, shift


def linear_system(
    drift: Float[Array, "m m"], cov: Float[Array, "m m"], c: Float[Array, " m"], dt: Array
) -> tuple[Array, Array, Array]:
    """`T`, `Q` and `c`, from Taylor series over a short time h that is then doubled up to `dt`.

    With change = [T - I, intercept] and L(X) = A X + X A', the series over j ≥ 1 and a doubling are

        change = Σ h^j A^(j-1) [A, c] / j!,    change ← 2 change + (T - I) change,
        Q = Σ h^j L^(j-1)(cov) / j!,           Q ← Q + T Q T'.

    Carrying T - I keeps the digits of a slow rate beside a fast one. Nothing is inverted, and this
    is 4.7 times as fast as `jax.scipy.linalg.expm`.
    """
    size, reach = len(c), lax.stop_gradient(jnp.max(jnp.sum(jnp.abs(drift), axis=1)) * dt)
    count = jnp.ceil(jnp.log2(jnp.maximum(reach / _SHORT, 1)))
    h = jnp.where(count <= _GROUPS * _DOUBLINGS, dt / 2**count, jnp.nan)

    def add_term(state: Any, j: Array) -> tuple[Any, None]:
        total, (change, spread) = state
        spread = la.matmul(drift, spread)
        term = la.matmul(drift, change) * (h / j), (spread + spread.T) * (h / j)
        return (jax.tree.map(jnp.add, total, term), term), None

    def double(state: tuple[Array, Array]) -> Any:
        (change, Q), T = state, la.identity(c) + state[0][:, :size]
        return 2 * change + la.matmul(change[:, :size], change), Q + la.sandwich(T, Q)

    def group(state: Any, turns: Array) -> tuple[Any, None]:
        def masked(state: Any, turn: Array) -> tuple[Any, None]:
            return la.select(turn < count, double(state), state), None

        doubled = lambda: lax.scan(masked, state, turns)[0]  # noqa: E731
        return la.rarely(turns[0] < count, doubled, state, is_cheap=True), None

    first = h * jnp.concatenate([drift, c[:, None]], axis=1), h * cov
    # In a chain of m integrators, the last one's variance starts at the term in h^(2m - 1).
    orders = jnp.arange(2, max(_TERMS, 2 * size) + 1, dtype=dt.dtype)
    turns = jnp.arange(_GROUPS * _DOUBLINGS, dtype=dt.dtype).reshape(_GROUPS, -1)
    change, Q = lax.scan(group, lax.scan(add_term, (first, first), orders)[0][0], turns)[0]
    return la.identity(c) + change[:, :size], la.symmetrize(Q), change[:, size]


def _repeated(step: Callable[[Array], Array], state: Array, count: Array, most: int) -> Array:
    """`step`, `count` times. Reverse mode needs a fixed loop, which skips turns by eights."""
    if most == 1:
        return step(state)

    def group(state: Array, first: Array) -> tuple[Array, None]:
        own = lambda: _repeated(step, state, count - first, most // 8)  # noqa: E731
        return la.rarely(first < count, own, state), None

    # Without the checkpoint, a gradient would store room for the skipped turns too.
    return lax.scan(
        jax.checkpoint(group, prevent_cse=False), state, jnp.arange(0, most, most // 8)
    )[0]


def integrated_moments(
    drift: Callable[[Array], Array],
    cov: Callable[[Array], Array],
    start: Float[Array, " m"],
    dt: Array,
    substeps: int,
    pieces: Real[Array, ""] | None = None,
    has_gradient: bool = True,
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """Solve `mean' = drift` and `P' = J P + P J' + cov` from a point, where J is drift's slope.

    The gap may be cut into a number of `pieces` that shows only when the code runs, up to
    `MOST_PIECES` if it `has_gradient`. Each then takes the `substeps`.
    """
    h = dt / substeps / (1 if pieces is None else pieces.astype(dt.dtype))

    # Column 0 is the mean. All stages share one loop, so that the drift is compiled once.
    def stage(state: tuple[Array, ...], item: tuple[Array, ...]) -> tuple[Any, None]:
        (base, slope, total), (place, weight) = state, item
        base = jnp.where(place == 0, total, base)
        mean, P = (trial := base + h * place * slope)[:, 0], trial[:, 1:]
        along = jax.vmap(lambda column: jax.jvp(drift, (mean,), (column,)), 1, (None, 1))
        move, JP = along(P)
        slope = jnp.concatenate([move[:, None], JP + JP.T + cov(mean)], axis=1)
        return (base, slope, total + h * weight * slope), None

    first = jnp.pad(start[:, None], ((0, 0), (0, len(start))))
    stages = tuple(jnp.array(row * substeps, start.dtype) for row in _STAGES)

    def piece(state: Array) -> Array:
        return lax.scan(stage, (state, 0 * state, state), stages)[0][2]

    if pieces is None:
        last = piece(first)
    elif has_gradient:
        last = _repeated(piece, first, pieces, MOST_PIECES)
    else:
        last = lax.fori_loop(jnp.int32(0), pieces.astype(jnp.int32), lambda _, x: piece(x), first)
    return last[:, 0], last[:, 1:]
