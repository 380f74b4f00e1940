"""Ascent directions in whitened coordinates `w = (z, u)`, where `x = (z, mean + root @ u)`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._numerics import linalg as la


class Coordinates(NamedTuple):
    """Maps whitened steps to real ones. The first `free` coordinates have no prior.

    Without `transposed`, `root` is the covariance itself. Then `w` is the prior's score, and its
    length is taken with that covariance, so that nothing need be factorised.
    """

    root: Float[Array, "m m"]
    transposed: Float[Array, "m m"] | None
    free: int

    @staticmethod
    def of(root: Float[Array, "m m"], size: int) -> "Coordinates":
        # Left to a loop, the transpose would be copied at every product.
        return Coordinates(root, root.T, size - len(root))

    def _apply(self, matrix: Array, v: Array) -> Array:
        if len(self.root) == 0:
            return v
        rest = la.multiply(matrix, v[self.free :])
        return jnp.concatenate([v[: self.free], rest]) if self.free else rest

    def push(self, w: Float[Array, "d *j"]) -> Float[Array, "d *j"]:
        return self._apply(self.root, w)

    def whiten(self, g: Float[Array, "d *j"]) -> Float[Array, "d *j"]:
        return g if self.transposed is None else self._apply(self.transposed, g)

    def dual(self, w: Float[Array, " d"]) -> Float[Array, " d"]:
        """The vector whose plain product with another is their inner product."""
        return self.push(w) if self.transposed is None else w

    def penalised(self, w: Float[Array, " d"]) -> Float[Array, " d"]:
        """`w` with its free coordinates set to zero."""
        return jnp.where(jnp.arange(len(w)) >= self.free, w, 0) if self.free else w

    def information(self, curvature: Float[Array, "d *d"]) -> Float[Array, "d d"]:
        assert self.transposed is not None
        if curvature.ndim == 1 and not self.free:
            whitened = la.matmul(self.transposed, la.multiply(curvature, self.root))
        else:
            whitened = self.whiten(self.whiten(la.densify(curvature)).T)
        return whitened + la.densify(self.penalised(jnp.ones(len(whitened), whitened.dtype)))


def newton_direction(
    coordinates: Coordinates, curvature: Float[Array, "d *d"], gradient: Float[Array, " d"]
) -> Float[Array, " d"]:
    """The Newton step, bent uphill where the information is not positive definite."""
    return la.solve_definite(coordinates.information(curvature), gradient)


def iterative_direction(
    coordinates: Coordinates, curvature: Float[Array, "d *d"], gradient: Float[Array, " d"]
) -> tuple[Float[Array, " d"], Bool[Array, ""]]:
    """An inexact Newton step by conjugate gradients, and whether they ended within their budget.

    A direction that curves the wrong way is taken uphill, and ends the iteration.
    """
    slopes = coordinates.dual(gradient)
    size = la.dot(slopes, gradient)
    # Asking for more as the gradient shrinks keeps Newton's quadratic convergence. A last step of
    # eps ** 0.375 needs no more than a relative eps ** 0.225 to be right to eps ** 0.6.
    target = size * jnp.clip(size, la.epsilon(gradient) ** 0.45, 3e-3)

    def is_close(step: Array, error: Array) -> Array:
        # Under a wide prior, a small share of the gradient can hold most of what is left to gain.
        return error <= jnp.minimum(target, la.dot(slopes, step))

    def unfinished(state: tuple[Array, ...]) -> Array:
        step, *_, error, count, convex = state
        return ~is_close(step, error) & (count < 2 * len(gradient)) & convex

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, residual, search, dual, error, count, _ = state
        pushed = dual if coordinates.transposed is None else coordinates.push(search)
        image = search + coordinates.whiten(la.multiply(curvature, pushed))
        along = la.dot(dual, image)
        length = error / jnp.abs(along)
        step, residual = step + length * search, residual - length * image
        remaining = la.dot(residual, other := coordinates.dual(residual))
        onward = residual + remaining / error * search, other + remaining / error * dual
        return step, residual, *onward, remaining, count + 1, along > 0

    start: Any = (0 * gradient, gradient, gradient, slopes, size, jnp.int32(0), jnp.array(True))
    step, *_, error, _, convex = lax.while_loop(unfinished, improve, start)
    return step, ~convex | is_close(step, error)


def bfgs_update(
    inverse: Float[Array, "d d"],
    step: Float[Array, " d"],
    change: Float[Array, " d"],
    arrays: Any = jnp,
) -> Float[Array, "d d"]:
    """The inverse information after `step` lowered the gradient by `change`, in JAX or NumPy."""
    along = (step * change).sum()
    weight = arrays.where(along > 0, 1 / arrays.where(along > 0, along, 1), 0)
    image = (inverse * change[None, :]).sum(axis=1)
    stretch = weight * (1 + weight * (change * image).sum())
    cross = la.outer(image, step)
    return inverse + stretch * la.outer(step, step) - weight * (cross + cross.T)
