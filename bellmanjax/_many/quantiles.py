"""The law of a family's observation when its signal is Gaussian, by quadrature."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from bellmanjax._numerics.linalg import epsilon

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(64)
# The distribution function takes evenly spaced nodes over this many standard deviations each way.
_REACH, _BLOCK, _MOST_BLOCKS = 5.0, 8, 64


class Mixture(NamedTuple):
    """One element of y: its family, its signal's mean and standard deviation, and its own."""

    family: Any
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    mean: Float[Array, ""]
    std: Float[Array, ""]


def mixture(family: Any, centre: Array, variance: Array) -> tuple[Mixture, Bool[Array, ""]]:
    """Also says whether a hundredth of the signals hold most of the mean."""
    spread, weights = jnp.sqrt(variance), jnp.asarray(_WEIGHTS / _WEIGHTS.sum(), centre.dtype)
    signals = centre + spread * jnp.asarray(_NODES, centre.dtype)
    means, exact = family.mean(signals), family._marginal_mean(centre, variance)
    mean = jnp.sum(weights * means) if exact is None else exact
    std = jnp.sqrt(jnp.sum(weights * (family._variance(signals) + (means - mean) ** 2)))
    sizes = weights * jnp.abs(means)
    is_far = jnp.sum(jnp.where(np.abs(_NODES) < 2.33, sizes, 0)) < jnp.sum(sizes) / 2
    return Mixture(family, centre, spread, mean, std), is_far


def _cdf(law: Mixture, y: Array, blocks: Array) -> Array:
    def add(j: Array, sums: Array) -> Array:
        places = (j * _BLOCK + jnp.arange(_BLOCK) + 0.5) / (blocks * _BLOCK)
        z = (_REACH * (2 * places - 1)).astype(y.dtype)
        weights, chances = jnp.exp(-z * z / 2), law.family.cdf(y, law.centre + law.spread * z)
        return sums + jnp.stack([jnp.sum(weights * chances), jnp.sum(weights)])

    sums = lax.fori_loop(0, blocks, add, jnp.zeros(2, y.dtype))
    return sums[0] / sums[1]


def quantile(_: None, law: Mixture, q: Float[Array, ""]) -> Float[Array, ""]:
    """The least y whose distribution function reaches `q`.

    The search is by false position between the probit of that function and the inverse sinh of y,
    where light and heavy tails alike are nearly straight.
    """
    family, eps, q = law.family, epsilon(law.mean), q.astype(law.mean.dtype)
    # Nodes as far apart as the noise is wide, in the signal's units, leave an error near 1e-8.
    sharpest = jnp.max(family.information(law.centre + law.spread * jnp.array([-2, 0, 2])))
    count = 2 * _REACH * jnp.sqrt(1 + jnp.nan_to_num(law.spread**2 * sharpest))
    blocks = jnp.clip(jnp.ceil(count / _BLOCK), 2, _MOST_BLOCKS).astype(jnp.int32)
    middle, unit = family.mean(law.centre), jnp.sqrt(family._variance(law.centre))
    # By Cantelli's inequality.
    ends = law.mean + 1.01 * law.std * jnp.stack([-jnp.sqrt(1 / q - 1), jnp.sqrt(q / (1 - q))])
    ends = jnp.clip(jnp.nan_to_num(ends), -(eps**-4), eps**-4)
    ends = jnp.where(jnp.isfinite(law.std), ends, eps**-4 * jnp.array([-1, 1], q.dtype))
    if family._discrete:
        ends, unit = jnp.maximum(jnp.floor(ends), jnp.array([-1, 0])), jnp.maximum(unit, 1)

    def is_open(state: tuple[Array, ...]) -> Array:
        ends, misses, _, turn = state
        is_wide = ends[1] - ends[0] > (1 if family._discrete else 0) + 4 * eps * jnp.abs(ends[1])
        is_off = True if family._discrete else jnp.min(jnp.abs(misses)) > max(1e-6, 100 * eps)
        return is_wide & is_off & (turn < 200) & jnp.isfinite(law.centre + law.spread)

    def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        ends, misses, last, turn = state
        u, share = jnp.arcsinh((ends - middle) / unit), misses[0] / (misses[0] - misses[1])
        share = jnp.where(jnp.all(jnp.isfinite(misses)) & (turn % 8 < 7), share, 0.5)
        y = middle + unit * jnp.sinh(u[0] + share * (u[1] - u[0]))
        if family._discrete:
            y = jnp.clip(jnp.floor(y), ends[0] + 1, ends[1] - 1)
        y = jnp.where((y > ends[0]) & (y < ends[1]), y, jnp.mean(ends))
        miss = ndtri(jnp.clip(_cdf(law, y, blocks), 0, 1)) - ndtri(q)
        moves = jnp.stack([miss < 0, ~(miss < 0)])
        # An end that stays twice counts for half, so that it moves too (the Illinois rule).
        misses = jnp.where(moves, miss, jnp.where(last == moves, misses / 2, misses))
        return jnp.where(moves, y, ends), misses, moves, turn + 1

    start: Any = ends, jnp.array([-jnp.inf, jnp.inf], q.dtype), jnp.zeros(2, bool), jnp.int32(0)
    ends, misses, *_ = lax.while_loop(is_open, narrow, start)
    found = ends[1] if family._discrete else jnp.where(-misses[0] < misses[1], ends[0], ends[1])
    return jnp.where(jnp.isfinite(law.centre + law.spread), found, jnp.nan)
