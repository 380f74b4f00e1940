"""Standard errors and intervals on the user's scale, by the delta method.

If the unconstrained parameters have covariance C, and the map to the user's values has Jacobian J
(`slopes`), the values have covariance J C Jᵀ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.host import namespace, on_host
from bellmanjax._data.precision import (
    with_precise_methods,
)
from bellmanjax._estimation.constraints import Layout, Start, compiled_if_needed, flat
from bellmanjax._estimation.curvature import Uncertainty
from bellmanjax._model.laws import check_level, normal_quantile
from bellmanjax._numerics import linalg as la


class Table(NamedTuple):
    """`cov` and the flags cover the estimated elements. They are empty if errors are skipped."""

    values: list[Array]
    errors: list[Array]
    cov: Float[Array, "e e"]
    at_edge: Bool[Array, " e"]
    unidentified: Bool[Array, " e"]


@compiled_if_needed
def on_users_scale(
    starts: list[Start], point: Array, spread: Uncertainty | None, is_maximum: Array
) -> Table:
    """The estimates and their errors, which are NaN at an edge, on a ridge or off a maximum."""
    layout, xp = Layout(starts), namespace(point)
    values = layout.values(point)
    if spread is None:
        errors = [xp.where(start._estimated, np.nan, 0).astype(point.dtype) for start in starts]
        return Table(values, errors, xp.zeros((0, 0)), xp.zeros(0, bool), xp.zeros(0, bool))
    slopes = layout.slopes(point)
    places = zip(starts, layout.split(np.arange(len(point))), strict=True)  # type: ignore[arg-type]
    at_edge = flat(
        [s._at_edge(point[k], spread.at_edge[k], spread.cov[np.ix_(k, k)]) for s, k in places]
    )
    scaled = slopes * spread.scales[None, :]
    with jax.default_matmul_precision("highest"):
        along, cov = scaled @ spread.ridges, slopes @ spread.cov @ slopes.T
    # A flat direction that moves no element, such as a rotation of a singular root, is harmless.
    unidentified = ((along**2).sum(axis=1) > 1e-4 * (scaled**2).sum(axis=1)) & ~at_edge
    meaningless = (at_edge | unidentified | ~is_maximum) & (slopes != 0).any(axis=1) | at_edge
    cov = xp.where(meaningless[:, None] | meaningless[None, :], np.nan, (cov + cov.T) / 2)
    listed = np.flatnonzero(flat([start._estimated for start in starts]))
    cov_of_listed = xp.where(is_maximum, cov[np.ix_(listed, listed)], np.nan)
    pieces = xp.split(
        xp.sqrt(cov.diagonal()), np.cumsum([np.size(v) for v in values[:-1]], dtype=int)
    )
    errors = [piece.reshape(np.shape(v)) for piece, v in zip(pieces, values, strict=True)]
    return Table(values, errors, cov_of_listed, at_edge[listed], unidentified[listed])


def interval_within(start: Start, value: Array, error: Array, level: Any) -> tuple[Array, Array]:
    """The interval value ± z error, or if that leaves the range, its like on a log or logit scale.

    That scale is u = log(value - low) - log(high - value), whose derivative is `below + above`.
    Adding t to u adds (eᵗ - 1) / (below + eᵗ above) to the value.
    """
    check_level(level)

    def ends(xp: Any, value: Array, reach: Array, z: Array, low: Any, high: Any) -> tuple[Any, ...]:
        reach, below, above = z * reach, 1 / (value - low), 1 / (high - value)
        stretch = xp.minimum(reach * (below + above), 80)
        is_inside = (value - reach >= low) & (value + reach <= high)
        by_logit = (xp.expm1(t) / (below + xp.exp(t) * above) for t in (-stretch, stretch))
        moves = (xp.where(is_inside, *pair) for pair in zip((-reach, reach), by_logit, strict=True))
        return tuple(xp.clip(value + move, low, high).astype(value.dtype) for move in moves)

    return on_host(ends, value, error, normal_quantile((1 + level) / 2, value), *start._range())


@with_precise_methods
class Derived(eqx.Module):
    """The result of `Fit.derived`.

    Attributes:
        estimate: The function's value at the estimates.
        std_error: Its standard error. NaN if it depends on an estimate that has none.
    """

    estimate: Array
    std_error: Array
    _interval: Callable[[Any], tuple[Array, Array]] = eqx.field(static=True, repr=False)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The confidence interval. Its ends are values that valid parameters give."""
        check_level(level)
        return self._interval(normal_quantile((1 + level) / 2, self.estimate))

    def __repr__(self) -> str:
        return f"Derived(estimate={self.estimate}, std_error={self.std_error})"


def derive(
    function: Callable[[list[Array]], Array],
    starts: list[Start],
    point: Float[Array, " k"],
    cov: Float[Array, "k k"],
    errors: list[Array],
) -> Derived:
    """A function of the estimates, with its error. `point` and `cov` are unconstrained."""
    layout = Layout(starts)
    values = jax.device_put(layout.values(point))
    estimate = function(values)
    by_element = jax.jacrev(lambda values: function(values).reshape(-1))(values)
    uses = jnp.concatenate([part.reshape(estimate.size, -1) != 0 for part in by_element], axis=1)
    is_meaningless = jnp.any(uses & jnp.isnan(flat(errors))[None], axis=1)
    slopes = jax.jacrev(lambda free: function(layout.values(free)).reshape(-1))(point)
    ways = jnp.matmul(slopes, cov, precision="highest") if cov.size else 0 * slopes
    error = jnp.where(is_meaningless, jnp.nan, jnp.sqrt(jnp.sum(ways * slopes, axis=1)))

    def interval(z: Array) -> tuple[Array, Array]:
        def ends(element: Array, way: Array) -> tuple[Array, Array]:
            """The extremes of one element within ±z along `way`, the direction that moves it most.

            The line is straight on the user's scale if it stays in range, and otherwise on the
            unconstrained scale.
            """
            changes = jax.jvp(layout.values, (point,), (way,))[1]

            def straight(t: Any) -> list[Array]:
                return [v + t * change for v, change in zip(values, changes, strict=True)]

            pairs = (pair for t in (-z, z) for pair in zip(starts, straight(t), strict=True))
            is_inside = jnp.all(jnp.stack([start._allows(value) for start, value in pairs]))

            def at(t: Array) -> Array:
                chosen = la.select(is_inside, straight(t), layout.values(point + t * way))
                return function(chosen).reshape(-1)[element]

            reached = jax.vmap(at)(z * jnp.linspace(-1, 1, 41))
            return jnp.min(reached), jnp.max(reached)

        units = ways / jnp.where(error == 0, 1, error)[:, None]
        lower, upper = jax.jit(jax.vmap(ends))(jnp.arange(estimate.size), units)
        return lower.reshape(estimate.shape), upper.reshape(estimate.shape)

    return Derived(estimate, error.reshape(estimate.shape), interval)
