"""The second-order Laplace correction to the update at the mode, for `Method(order=2)`.

Expand the log density to fourth order at the mode, and take expectations under the Gaussian there.
With Σ its covariance, l3 and l4 the third and fourth derivatives, and the contraction `t = l3 : Σ`:

    mean        += Σ t / 2
    covariance  += Σ D Σ,   D = (l4 : Σ + l3 Σ Σ l3 + l3 · Σ t) / 2
    likelihood  += l4 :: Σ Σ / 8 + t' Σ t / 8 + l3 Σ Σ Σ l3 / 12

The covariance is applied as `M Σ M'` with `M ≈ exp(Σ D / 2)`, which keeps it positive.
The series is only asymptotic, so l3 and l4 are damped where they are large (`_trust`).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Conditioned, Moments
from bellmanjax._step.objective import Objective

# The sizes of the scaled derivatives at which half the correction is kept.
_REACH = 4.0
_HEAVY_REACH = 0.8


class _Terms(NamedTuple):
    skew: Float[Array, " d"]  # t
    widening: Float[Array, "d d"]  # D
    likelihood: Float[Array, ""]


def _trust(third: Array, fourth: Array) -> Array:
    """A weight that falls from 1 to 0 as the expansion fails, given `l3² Σ³` and `l4 Σ²`."""
    # Their sum is never positive for a log link. Where it is, tails are heavy and the series fails
    # much sooner.
    heavy = jnp.maximum(third + fourth, 0)
    return 1 / (1 + ((third**2 + fourth**2) / _REACH**2 + (heavy / _HEAVY_REACH) ** 2) ** 2)


def _slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _separable_terms(
    hessian: Callable[[Array], Array], x: Array, cov: Array
) -> tuple[_Terms, Array]:
    """The terms and the trust in each element, in O(m³), where l3 and l4 are diagonal."""
    l3, l4 = jax.jvp(_slope(hessian), (x,), (jnp.ones_like(x),))
    variances, squares = la.diagonal(cov), cov * cov
    # Correlated neighbours add to an element's correction, so they count towards its size.
    third = la.matvec(squares, l3) ** 2 / jnp.where(variances > 0, variances, 1)
    trust = _trust(third, la.matvec(squares, l4))
    l3, l4 = trust * l3, trust * l4
    skew, pairs = l3 * variances, la.outer(l3, l3) * squares
    shift = la.matvec(cov, skew)
    widening = (la.densify(l4 * variances + l3 * shift) + pairs) / 2
    likelihood = (la.dot(l4, variances**2) + la.dot(skew, shift)) / 8 + jnp.sum(pairs * cov) / 12
    return _Terms(skew, widening, likelihood), trust


def _dense_terms(hessian: Callable[[Array], Array], x: Array, cov: Array) -> tuple[_Terms, Array]:
    """The terms and the trust, in O(m⁴) time. Only `l4 : Σ` is formed, so memory is O(m³)."""
    size = len(x)
    l3 = jax.jacfwd(hessian)(x)
    kurtosis = jax.hessian(lambda point: jnp.sum(hessian(point) * cov))(x)
    flat = l3.reshape(size, -1)
    pairs = la.matmul(jax.vmap(lambda part: la.sandwich(cov, part))(l3).reshape(size, -1), flat.T)
    trust = _trust(jnp.sum(pairs * cov), jnp.sum(kurtosis * cov))
    flat, kurtosis, pairs = trust * flat, trust * kurtosis, trust**2 * pairs
    skew = la.matvec(flat, cov.reshape(-1))
    shift = la.matvec(cov, skew)
    widening = (kurtosis + pairs + la.matvec(flat.T, shift).reshape(size, size)) / 2
    likelihood = (jnp.sum(kurtosis * cov) + la.dot(skew, shift)) / 8 + jnp.sum(pairs * cov) / 12
    return _Terms(skew, widening, likelihood), trust


@dataclasses.dataclass(frozen=True)
class SecondOrder:
    def __call__(
        self,
        objective: Objective,
        mode: Float[Array, " d"],
        first: Conditioned,
        realised: Conditioned,
    ) -> tuple[Moments, Float[Array, ""]]:
        """The corrected posterior, and the correction to the likelihood less half of `log_det`.

        `first` and `realised` are the two results of `spread_at`.
        """
        expansion = _separable_terms if objective.separable else _dense_terms
        terms, trust = expansion(lambda x: -objective.expand(x).curvature, mode, realised.cov)
        base = realised
        if first is not realised:
            # Where the expansion is not trusted, fall back on the first-order filter's information.
            trust = jnp.min(trust)
            share = lax.stop_gradient(trust)
            roots = [jnp.sqrt(1 - share) * first.root, jnp.sqrt(share) * realised.root]
            base = first._replace(
                cov=first.cov + trust * (realised.cov - first.cov),
                log_det=first.log_det + trust * (realised.log_det - first.log_det),
                root=la.triangularize(jnp.concatenate(roots, axis=1)).lower,
            )
        eye, exponent = la.identity(mode), la.matmul(realised.cov, terms.widening / 2)
        stretch = eye + exponent + la.matmul(la.matmul(exponent, exponent), eye / 2 + exponent / 6)
        mean = mode + la.matvec(realised.cov, terms.skew) / 2
        root = None if base.root is None else la.matmul(lax.stop_gradient(stretch), base.root)
        # `M Σ` is symmetric for the realised Σ, which saves a transpose.
        half = la.matmul(stretch, base.cov)
        cov = la.symmetrize(la.matmul(stretch, half if base is realised else half.T))
        return Moments(mean, cov, root), terms.likelihood - base.log_det / 2  # type: ignore[arg-type]
