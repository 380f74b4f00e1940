"""Functions at nodes: their safe evaluation, and the search for nodes that resolve one.

Nodes on a line stand still under differentiation. A derivative is then the rule's estimate of the
exact one, which needs no derivative of the function in its argument, and holds across a kink.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bellmanjax._backend.cpu import computed_once, folded
from bellmanjax._backend.rules import gate
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.cubature import Reading, hidden_peaks, line_error, normalised
from bellmanjax._numerics.moments import with_value

_FINE_NODES = 128
_FINE_ERROR = 0.03
_ROUNDS = 8
# Nodes whose log weight is this far below the largest do not count.
_NEGLIGIBLE = 40
# Derivatives are left out this far below the top, where no weight makes up for it.
_FAR_BELOW = 300


def _defined(log_densities: Array) -> Array:
    return jnp.where(log_densities < jnp.inf, log_densities, -jnp.inf)


def log_densities_at(log_f: Any, points: Float[Array, "n k"], *given: Array) -> tuple[Array, Array]:
    """`log_f(point, *given)` at each point, and the points with a harmless one for any far below.

    Where the pytree `log_f` is NaN or infinite it counts as minus infinity, with no derivative.
    """

    def over(function: Any, points: Array, given: tuple[Array, ...]) -> Array:
        return jax.vmap(lambda point: function(point, *given))(points)

    log_densities = computed_once(_defined(over(*lax.stop_gradient((log_f, points, given)))))
    top, fixed = jnp.max(folded(jnp.maximum, log_densities)), lax.stop_gradient(points)
    counts = log_densities > top - _FAR_BELOW
    if points.shape[1] == 1:
        # Any point that counts will do, and an argmax is slow.
        harmless = jnp.max(folded(jnp.maximum, jnp.where(counts, fixed[:, 0], -jnp.inf)))
        harmless = jnp.where(top > -jnp.inf, harmless, fixed[0, 0])
    else:
        harmless = fixed[jnp.argmax(log_densities)]
    safe = jnp.where(counts[:, None], points, harmless)
    # With no usable point at all, even the best one must pass on no derivative.
    live = jax.tree.map(functools.partial(gate, top > -jnp.inf), (log_f, safe, given))
    # Without a derivative to take, the second evaluation is compiled away.
    return with_value(log_densities, jnp.where(counts, over(*live), 0)), safe


def read_nodes(points: Float[Array, " n"], log_weights: Array, log_densities: Array) -> Reading:
    """For the nodes from `resolve`."""
    shares, log_mass = normalised(log_densities + log_weights)
    mean = la.dot(shares, points)
    variance = la.dot(shares, (points - mean) ** 2)
    return Reading(log_mass, mean, variance, line_error(points, shares, log_densities))


class _Span(NamedTuple):
    """Nodes from `low` to `high`, even within `scale` of `centre` and geometric beyond."""

    centre: Array
    scale: Array
    low: Array
    high: Array

    def nodes(self) -> tuple[Array, Array]:
        first, last = jnp.arcsinh((jnp.stack([self.low, self.high]) - self.centre) / self.scale)
        pace = (last - first) / (_FINE_NODES - 1)
        growth = jnp.exp(first + pace * jnp.asarray(np.arange(_FINE_NODES), pace.dtype))
        points = self.centre + self.scale * (growth - 1 / growth) / 2
        return points, jnp.log(self.scale * pace * (growth + 1 / growth) / 2)


def resolve(
    log_f: Callable[[Array], Array], centre: Array, scale: Array, low: Array, high: Array
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Nodes and log weights for a function of one number, found from its values alone.

    Each round keeps the range that holds weight, and crowds the nodes at the sharpest peak.
    """
    rows = jnp.arange(_FINE_NODES)

    def turn(state: tuple[_Span, _Span, Array, Array]) -> tuple[_Span, _Span, Array, Array]:
        _, span, count, _ = state
        points, log_weights = span.nodes()
        log_densities = _defined(jax.vmap(log_f)(points))
        shares, log_total = normalised(log_densities + log_weights)
        bounds, hides = hidden_peaks(log_densities, jnp.max(log_densities))
        matters = bounds + log_weights > log_total - _NEGLIGIBLE
        first, last = jnp.argmax(matters), _FINE_NODES - 1 - jnp.argmax(matters[::-1])
        peak = jnp.argmax(jnp.where(jnp.any(hides) & ~hides, -jnp.inf, bounds))

        def at(values: Array, index: Array) -> Array:
            return jnp.sum(jnp.where(rows == index, values, 0))

        log_width = jnp.where(
            jnp.any(hides), at(log_weights, peak), log_total - at(log_densities, peak)
        )
        reach = span.high - span.low
        closer = _Span(
            at(points, peak),
            jnp.exp(log_width) / (2.5 + count.astype(reach.dtype)),
            jnp.where(first > 0, at(points, first - 1), span.low - 100 * reach),
            jnp.where(last < _FINE_NODES - 1, at(points, last + 1), span.high + 100 * reach),
        )
        # Having found nothing, try points that fall between these.
        wider = span._replace(low=span.low - reach / 5, high=span.high + reach / 3)
        done = (
            (count > 0)
            & (line_error(points, shares, log_densities) < _FINE_ERROR)
            & (log_total > -jnp.inf)
        )
        return span, la.select(log_total > -jnp.inf, closer, wider), count + 1, done

    span = _Span(centre, scale, low, high)
    start = (span, span, jnp.int32(0), jnp.array(False))
    return lax.while_loop(lambda s: ~s[3] & (s[2] < _ROUNDS), turn, start)[0].nodes()
