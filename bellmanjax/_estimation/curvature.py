"""What the exact Hessian says about a point: how far from the top it is, and how uncertain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._backend import lapack
from bellmanjax._numerics import linalg as la

# The negative log likelihood of the free parameters, and whatever else its run produced.
Loss = Callable[[Array], tuple[Array, Any]]


class Survey(NamedTuple):
    point: Float[Array, " k"]
    value: Float[Array, ""]
    gradient: Float[Array, " k"]
    hessian: Float[Array, "k k"]
    extra: Any


def survey(loss: Loss, point: Float[Array, " k"]) -> Survey:
    """One Hessian column at a time, which keeps the filter's loop fused and memory flat."""

    def column(direction: Array) -> tuple[Any, Array]:
        at_point, change = jax.jvp(jax.value_and_grad(loss, has_aux=True), (point,), (direction,))
        return at_point, lapack.unfused(change[1])

    repeated, hessian = lax.map(column, la.identity(point))
    (value, extra), gradient = jax.tree.map(lambda leaf: leaf[0], repeated)
    return Survey(point, value, gradient, la.symmetrize(hessian), extra)


def _spectrum(matrix: Float[Array, "k k"]) -> tuple[Array, Array, Array]:
    """Eigenvalues, eigenvectors and scales of the correlation form, which is free of units."""
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    sizes = jnp.abs(la.diagonal(matrix))
    scales = 1 / jnp.sqrt(jnp.where(sizes > 0, sizes, 1))
    values, vectors = lapack.eigh(matrix * la.outer(scales, scales))
    return values, vectors, scales


class Metric(NamedTuple):
    """`whitening` maps standard errors to steps; `distance` is the squared way left, in them."""

    whitening: Float[Array, "k k"]
    distance: Float[Array, ""]
    is_peak: Bool[Array, ""]


def _flatness(distance: Array) -> Array:
    """Eigenvalues below this are zero. Short of the top, a bent ridge shows a little curvature."""
    floor = la.epsilon(distance) ** 0.6
    return jnp.clip(0.1 * jnp.sqrt(distance), floor, max(floor, 1e-4))


def metric(found: Survey, has_edges: np.ndarray) -> Metric:
    # On a log or logit scale, the extra diagonal keeps a step within about one unit.
    caution = jnp.where(has_edges, jnp.abs(found.gradient), 0)
    values, vectors, scales = _spectrum(found.hessian)
    sizes = jnp.maximum(jnp.abs(values), la.epsilon(values) ** 0.6)
    positive = la.gram(vectors * jnp.sqrt(sizes)[None, :]) + la.densify(caution * scales**2)
    bends, directions = lapack.eigh(positive)
    whitening = scales[:, None] * directions / jnp.sqrt(jnp.maximum(bends, sizes.min()))[None, :]
    distance = jnp.sum(la.matvec(whitening.T, found.gradient) ** 2)
    is_peak = (values[0] > -_flatness(distance)) & jnp.all(jnp.isfinite(found.hessian))
    return Metric(whitening, distance, is_peak)


class Uncertainty(NamedTuple):
    cov: Float[Array, "k k"]
    at_edge: Bool[Array, " k"]
    unidentified: Bool[Array, " k"]


def uncertainty(found: Survey, has_edges: np.ndarray, distance: Array) -> Uncertainty:
    """The inverse Hessian, with the parameters that ran to an edge held there."""
    # Towards an edge the likelihood flattens exponentially, so Newton's step never shrinks.
    bends = la.diagonal(found.hessian)
    at_edge = has_edges & (jnp.abs(found.gradient) > 0.2 * jnp.abs(bends)) & (distance < 0.1)
    held = at_edge[:, None] | at_edge[None, :]
    values, vectors, scales = _spectrum(jnp.where(held, la.identity(bends), found.hessian))
    flat = values < _flatness(distance)
    unidentified = jnp.sum(jnp.where(flat[None, :], vectors**2, 0), axis=1) > 1e-4
    root = scales[:, None] * vectors * jnp.where(flat, 0, lax.rsqrt(jnp.abs(values)))[None, :]
    return Uncertainty(jnp.where(held, 0, la.gram(root)), at_edge, unidentified)
