"""The part of a law that has infinite variance: `basis @ δ`, for a `δ` with a flat prior.

An observation that sees it pins down one direction, and a column of the basis becomes zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._numerics import linalg as la


def faintest(like: Array) -> float:
    """The share of its terms below which a view of a direction does not pin it down.

    Variances grow by its inverse square, and derivatives lose as many digits.
    """
    return la.epsilon(like) ** 0.32


def flushed(values: Array, terms: Array) -> Array:
    """Zero where nothing but rounding is left of the terms, with all the derivatives."""
    # Pinning the faintest view multiplies rounding errors by eps ** -0.32; the rest is a margin.
    is_real = jnp.abs(values) > la.epsilon(values) ** 0.57 * terms
    return jnp.where(is_real, values, values - lax.stop_gradient(values))


def carried(matrix: Float[Array, "p m"], basis: Float[Array, "m k"]) -> Float[Array, "p k"]:
    """`matrix @ basis`, exactly zero wherever it should be."""
    sizes = jnp.abs(lax.stop_gradient(matrix))
    # The cosine of a right angle is not quite zero.
    noise = jnp.where(sizes > 8 * la.epsilon(matrix) * sizes.max(1, keepdims=True), 0, matrix)
    terms = la.matmul_inline(sizes, jnp.abs(lax.stop_gradient(basis)))
    return flushed(la.matmul_inline(matrix - lax.stop_gradient(noise), basis), terms)


def reaches(basis: Float[Array, "m k"]) -> Bool[Array, " m"]:
    """Which elements have an infinite variance."""
    return jnp.any(basis != 0, axis=1)


def sees(row: Float[Array, " m"], basis: Float[Array, "m k"]) -> Bool[Array, ""]:
    row, basis = lax.stop_gradient((row, basis))
    view, terms = la.matvec(basis.T, row), la.matvec(jnp.abs(basis.T), jnp.abs(row))
    return jnp.max(jnp.abs(view)) > faintest(row) * jnp.max(terms)


class Unknown(NamedTuple):
    """Which elements of the state and of the signal have an infinite variance."""

    state: Bool[Array, "*n m"]
    signal: Bool[Array, "*n p"]

    @staticmethod
    def of(basis: Float[Array, "m k"], rows: Float[Array, "p m"]) -> "Unknown":
        return Unknown(reaches(basis), jax.vmap(sees, (0, None))(rows, basis))


class DiffuseUpdate(NamedTuple):
    """Row j pins down `directions[:, j]`, with a diffuse variance F∞ of `stds[j] ** 2`, or none.

    `gain` moves the state so that the rows which pin exactly come out as they are wanted.
    """

    basis: Float[Array, "r k"]
    gain: Float[Array, "r p"]
    directions: Float[Array, "r p"]
    stds: Float[Array, " p"]


def diffuse_update(
    basis: Float[Array, "r k"], rows: Float[Array, "p m"], exactly: Bool[Array, " p"]
) -> DiffuseUpdate:
    """Take one row after another. The basis may have further rows, which ride along."""
    count, size = rows.shape

    def pin_one(state: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (basis, gain), (row, own, is_exact) = state, item
        pins, view = sees(row, basis[:size]), carried(row[None], basis[:size])[0]
        std = jnp.sqrt(jnp.where(pins, la.dot(view, view), 1))
        view = jnp.where(pins, view / std, 0)
        direction = flushed(la.matvec(basis, view), la.matvec(jnp.abs(basis), jnp.abs(view)))
        # A reflection onto the clearest column keeps small entries accurate, whatever the units.
        is_pivot = pins & (jnp.arange(len(view)) == jnp.argmax(jnp.abs(view)))
        normal = view + jnp.where(is_pivot, jnp.sign(view), 0)
        weights = normal / (1 + jnp.max(jnp.abs(view)))
        terms = la.outer(la.matvec(jnp.abs(basis), jnp.abs(normal)), jnp.abs(weights))
        rest = flushed(basis - la.outer(la.matvec(basis, normal), weights), terms)
        lead = jnp.where(is_exact, direction / std, 0)
        change = la.outer(lead, own - carried(row[None], gain[:size])[0])
        gain = flushed(gain + change, jnp.abs(change))
        return (jnp.where(is_pivot[None], 0, rest), gain), (direction, jnp.where(pins, std, 0))

    start, items = (
        (basis, jnp.zeros((len(basis), count), basis.dtype)),
        (rows, la.identity(rows), exactly),
    )
    if count == 1:
        (basis, gain), (direction, std) = pin_one(start, tuple(item[0] for item in items))
        return DiffuseUpdate(basis, gain, direction[:, None], std[None])
    (basis, gain), (directions, stds) = lax.scan(pin_one, start, items)
    return DiffuseUpdate(basis, gain, directions.T, stds)
