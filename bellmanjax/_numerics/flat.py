"""The diffuse part of a law: `basis @ δ`, for a `δ` with a flat prior, so that P∞ = basis basis'.

This is the exact diffuse Kalman update on a root of P∞, one row z of the observation at a time.
With `view = z basis`, F∞ = |view|². If F∞ > 0, the row resolves a direction with the diffuse gain
K∞ = basis view' / F∞. A Householder reflection puts that direction in one column, which is zeroed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._numerics import linalg as la


def least_resolving_ratio(like: Array) -> float:
    """The least size of `row @ basis`, relative to its terms, at which a row resolves a direction.

    Variances grow by the inverse square of that ratio, and derivatives lose as many digits.
    """
    return la.epsilon(like) ** 0.32


def flushed(values: Array, terms: Array) -> Array:
    """Zero the `values` that are only rounding error of `terms`, but keep their derivatives."""
    # The least resolving ratio multiplies rounding by eps ** -0.32. The rest is a margin.
    is_real = jnp.abs(values) > la.epsilon(values) ** 0.57 * terms
    return jnp.where(is_real, values, values - lax.stop_gradient(values))


def carried(matrix: Float[Array, "p m"], basis: Float[Array, "m k"]) -> Float[Array, "p k"]:
    """`matrix @ basis`, with exact zeros where only rounding error would be left."""
    sizes = jnp.abs(lax.stop_gradient(matrix))
    # An entry at its row's rounding level, such as a computed cos(π/2), counts as zero.
    # The barrier hides the maximum from XLA's pass for softmax, which fails (jax-ml/jax#39157).
    largest = lax.optimization_barrier(sizes.max(1, keepdims=True))
    noise = jnp.where(sizes > 8 * la.epsilon(matrix) * largest, 0, matrix)
    terms = la.matmul_inline(sizes, jnp.abs(lax.stop_gradient(basis)))
    return flushed(la.matmul_inline(matrix - lax.stop_gradient(noise), basis), terms)


def reaches(basis: Float[Array, "m k"]) -> Bool[Array, " m"]:
    """Which elements have an infinite variance."""
    return jnp.any(basis != 0, axis=1)


def sees(row: Float[Array, " m"], basis: Float[Array, "m k"]) -> Bool[Array, ""]:
    """Whether `row` makes a diffuse observation, that is, F∞ > 0 by more than rounding."""
    row, basis = lax.stop_gradient((row, basis))
    view, terms = la.matvec(basis.T, row), la.matvec(jnp.abs(basis.T), jnp.abs(row))
    return jnp.max(jnp.abs(view)) > least_resolving_ratio(row) * jnp.max(terms)


class Unknown(NamedTuple):
    """Which elements of the state and of the signal have an infinite variance."""

    state: Bool[Array, "*n m"]
    signal: Bool[Array, "*n p"]

    @staticmethod
    def of(basis: Float[Array, "m k"], rows: Float[Array, "p m"]) -> "Unknown":
        return Unknown(reaches(basis), jax.vmap(sees, (0, None))(rows, basis))


class DiffuseUpdate(NamedTuple):
    """The basis that is left, and the diffuse gain K∞ of the rows that are taken exactly.

    Row j resolves `directions[:, j]` with F∞ = `stds[j] ** 2`. Both are zero if it resolves none.
    """

    basis: Float[Array, "r k"]
    gain: Float[Array, "r p"]
    directions: Float[Array, "r p"]
    stds: Float[Array, " p"]


def diffuse_update(
    basis: Float[Array, "r k"], rows: Float[Array, "p m"], exactly: Bool[Array, " p"]
) -> DiffuseUpdate:
    """Resolve what `rows` observe of the diffuse part. Only those marked `exactly` enter the gain.

    `basis` may have more than m rows. The extra ones are not observed, but are transformed alike.
    """
    count, size = rows.shape

    def resolve(state: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (basis, gain), (row, unit, is_exact) = state, item
        resolves, view = sees(row, basis[:size]), carried(row[None], basis[:size])[0]
        std = jnp.sqrt(jnp.where(resolves, la.dot(view, view), 1))
        view = jnp.where(resolves, view / std, 0)
        direction = flushed(la.matvec(basis, view), la.matvec(jnp.abs(basis), jnp.abs(view)))
        # Reflecting onto the largest entry of `view` keeps small entries accurate in any units.
        is_pivot = resolves & (jnp.arange(len(view)) == jnp.argmax(jnp.abs(view)))
        normal = view + jnp.where(is_pivot, jnp.sign(view), 0)
        weights = normal / (1 + jnp.max(jnp.abs(view)))
        terms = la.outer(la.matvec(jnp.abs(basis), jnp.abs(normal)), jnp.abs(weights))
        rest = flushed(basis - la.outer(la.matvec(basis, normal), weights), terms)
        lead = jnp.where(is_exact, direction / std, 0)
        change = la.outer(lead, unit - carried(row[None], gain[:size])[0])
        gain = flushed(gain + change, jnp.abs(change))
        return (jnp.where(is_pivot[None], 0, rest), gain), (direction, jnp.where(resolves, std, 0))

    start = basis, jnp.zeros((len(basis), count), basis.dtype)
    items = rows, la.identity(rows), exactly
    if count == 1:
        (basis, gain), (direction, std) = resolve(start, tuple(item[0] for item in items))
        return DiffuseUpdate(basis, gain, direction[:, None], std[None])
    (basis, gain), (directions, stds) = lax.scan(resolve, start, items)
    return DiffuseUpdate(basis, gain, directions.T, stds)
