"""Matched moments from a few Gauss-Hermite nodes, where the posterior is nearly Gaussian.

Two of Halley's steps give a centre x̂ and a scale s. In z = (x - x̂) / s the posterior is the
standard normal density times a ratio r(z), with Hermite coefficients c_k = E[r(z) He_k(z)] / √k!.

    mass ∝ c₀,      E[z] = c₁ / c₀,      E[z²] = 1 + √2 c₂ / c₀.

The two highest coefficients that the nodes can see say whether they were enough. So few nodes
cannot see a distant second peak, so this rule is for concave log densities alone.
"""

import dataclasses
import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bellmanjax._backend.elementary import log
from bellmanjax._backend.rules import gate
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.cubature import blend, share_of_finer
from bellmanjax._numerics.derivatives import expand_once
from bellmanjax._numerics.mode import solved
from bellmanjax._step.tilting import Line, Tilted

_NODES = 10
# Up to this size of the highest coefficients the short rule stands alone, and errs by about 1e-6
# standard deviations.
_DOUBT = 0.003


@functools.cache
def _rule() -> tuple[list[float], list[list[float]]]:
    """The nodes, and the weights that give the three lowest and the two highest coefficients."""
    z, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    degrees = [0, 1, 2, _NODES - 2, _NODES - 1]
    basis = np.polynomial.hermite_e.hermevander(z, _NODES - 1)[:, degrees]
    basis /= np.sqrt([math.factorial(k) for k in degrees])
    return z.tolist(), (basis.T * weights / weights.sum()).tolist()


def _place(log_likelihood: Any, mean: Array, variance: Array) -> tuple[Array, Array, Array, Array]:
    """The centre, the scale, a log density near the top, and whether nodes can be put there."""

    def expand(x: Array) -> Any:
        return expand_once(log_likelihood, x[None], True)

    centre, precision, one = mean, 1 / variance, jnp.ones_like(mean)
    for _ in range(2):
        (value, (slope,), (own,)), (_, _, (growth,)) = jax.jvp(expand, (centre,), (one,))
        top = value - precision * (centre - mean) ** 2 / 2
        score, curvature = slope - precision * (centre - mean), precision + own
        step = score * curvature / jnp.maximum(curvature**2 + score * growth / 2, curvature**2 / 2)
        centre += step
    scale = jnp.sqrt(1 / jnp.maximum(curvature + growth * step, precision))
    # The density is concave, has no wall among the nodes, and the search has come near its mode.
    is_usable = (jnp.abs(growth) * scale <= jnp.maximum(own, 1e-3 * precision)) & (own >= 0)
    is_usable &= (jnp.abs(step) < scale) & jnp.isfinite(top)
    # Nodes cannot tell apart states that agree in half their digits.
    return centre, scale, top, is_usable & (scale > la.epsilon(mean) ** 0.5 * jnp.abs(centre))


@dataclasses.dataclass(frozen=True)
class ShortFirst:
    """A `Line` that takes the short rule, and `otherwise` only at a step where that is in doubt.

    Each step decides for itself, so no result depends on later rows.
    """

    otherwise: Line

    @property
    def tolerance(self) -> float:
        return self.otherwise.tolerance

    def __call__(
        self,
        log_likelihood: Any,
        mean: Float[Array, ""],
        variance: Float[Array, ""],
        is_concave: bool,
    ) -> Tilted:
        given = log_likelihood, mean, variance
        centre, scale, top, is_usable = solved(_place(*lax.stop_gradient(given)))
        # A rule that goes unused may overflow, and must then pass on no derivative.
        own, prior_mean, prior_variance = jax.tree.map(functools.partial(gate, is_usable), given)
        (nodes, rows), precision = _rule(), 1 / prior_variance

        def ratio(z: float) -> Array:
            x = centre + scale * z
            return jnp.exp(own(x[None]) - precision * (x - prior_mean) ** 2 / 2 + (z * z / 2 - top))

        # Written out node by node, the sums leave the vector units to a batch or to blocks.
        ratios = list(map(ratio, nodes))
        mass, first, second, *highest = (sum(map(operator.mul, row, ratios)) for row in rows)
        shift, square = first / mass, 1 + 2**0.5 * second / mass
        short = Tilted(
            top + log(mass * scale * jnp.sqrt(precision)),
            (centre + scale * shift - prior_mean) * precision,
            scale**2 * (square - shift**2) * precision,
            jnp.zeros_like(mean),
            jnp.int32(2),
        )
        doubt = sum(map(jnp.abs, highest)) / (mass * _DOUBT)
        share = solved(share_of_finer(jnp.where(is_usable, doubt, jnp.inf)))

        def blended() -> Tilted:
            long = self.otherwise(*given, is_concave)
            return Tilted(*blend(share, short[:3], long[:3]), *long[3:])

        return la.rarely(share > 0, blended, short, is_cheap=True)
