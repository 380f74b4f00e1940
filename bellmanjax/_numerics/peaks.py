"""A rule on a line for a mixture, whose components may be sharp and far apart.

Each component's own log density shows where its peak is, even where a broader one hides it in the
sum. Every peak c with the width s gets a trapezoid rule that is even in asinh((x - c) / s), and so
has nodes at the density ρ = 1 / √((x - c)² + s²). The rules share the integrand by the smooth
partition of unity ρ⁴ / Σ ρ⁴, which leaves each place to the rule that is finest there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.quadrature import Span

_NODES, _MOST_PEAKS, _ROUNDS = 80, 8, 12
_GRID = np.linspace(-1, 1, 17)


def _peak(height: Callable[[Array], Array], centre: Array, scale: Array) -> tuple[Array, ...]:
    """The place and the width of a function's peak, by ever finer grids, and whether it has two.

    The width is infinite if there is no peak. The first grid reaches a billion of the `scale`.
    """
    grid = jnp.asarray(_GRID, scale.dtype)

    def zoom(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
        points, width = state
        values = jnp.nan_to_num(jax.vmap(height)(points), nan=-np.inf, neginf=-1e30)
        values = jnp.maximum(values, -1e30)
        first = jnp.argmax(values[1:-1])
        (left, middle, right), near = (
            lax.dynamic_slice_in_dim(x, first, 3) for x in (points, values)
        )
        drop = 2 * near[1] - near[0] - near[2]
        is_peak = (near[1] >= near[0]) & (near[1] >= near[2]) & (drop > 1)
        width = jnp.where(is_peak, (right - left) / 2 / jnp.sqrt(jnp.minimum(drop, 100)), width)
        rises, falls = values[1:-1] - values[:-2], values[1:-1] - values[2:]
        tops = jnp.sum((rises > 0) & (falls > 0) & (rises + falls > 16))
        return (middle + grid * jnp.where(grid < 0, middle - left, right - middle), width), tops

    start: Any = (
        centre + scale * jnp.sinh(21 * grid * jnp.abs(grid) ** 0.5),
        jnp.full_like(scale, np.inf),
    )
    (points, width), tops = lax.scan(zoom, start, length=_ROUNDS)
    return points[len(grid) // 2], width, jnp.any(tops > 1)


class MixedNodes(NamedTuple):
    """One rule in each row. They `miss` a sharp peak if a component has two, or there are many."""

    points: Float[Array, "k n"]
    log_weights: Float[Array, "k n"]
    miss: Bool[Array, ""]

    def error(self, shares: Array, _: Array) -> Float[Array, ""]:
        """The error of rules half as fine, and the shares of their ends."""
        shares = lax.stop_gradient(shares).reshape(self.points.shape)
        signs = jnp.asarray((-1.0) ** np.arange(_NODES), shares.dtype)
        error = jnp.sum(jnp.abs(la.matvec(shares, signs)) + shares[:, 0] + shares[:, -1])
        return jnp.where(self.miss, np.inf, error)


def mixed_nodes(
    heights: Callable[[Array], Float[Array, " k"]], centre: Array, scale: Array, reach: Any = None
) -> MixedNodes:
    """Nodes around the mode at `centre`, and around the peak of each of the components' `heights`.

    They extend `reach` beyond the peaks, or else a thousand widths, for heavy tails.
    """
    count = jax.eval_shape(heights, centre).size

    def peak_of(k: Array) -> tuple[Array, ...]:
        return _peak(lambda x: la.take(heights(x), k), centre, scale)

    places, widths, has_two = lax.map(peak_of, jnp.arange(count))
    miss = jnp.any(has_two)
    if count > _MOST_PEAKS:
        order = jnp.argsort(widths)
        miss |= widths[order[_MOST_PEAKS]] < scale / 4
        places, widths = places[order[:_MOST_PEAKS]], widths[order[:_MOST_PEAKS]]
    places = jnp.append(jnp.where(widths < np.inf, places, centre), centre)
    widths = jnp.append(jnp.where(widths < np.inf, widths, scale), scale)
    reach = 1e3 * widths if reach is None else reach
    ends = jnp.min(places - reach), jnp.max(places + reach)
    points, log_weights = jax.vmap(lambda x, y: Span(x, y, *ends).nodes(_NODES))(places, widths)
    # The axes are the rule whose density it is, the rule that the node belongs to, and the node.
    squares = (points[None] - places[:, None, None]) ** 2 + widths[:, None, None] ** 2
    own = (points - places[:, None]) ** 2 + widths[:, None] ** 2
    return MixedNodes(
        points, log_weights - jnp.log(jnp.sum((own[None] / squares) ** 2, axis=0)), miss
    )


def in_one_vector(arrays: list[Array]) -> Float[Array, " k"]:
    return jnp.concatenate([jnp.ravel(array) for array in arrays])
