"""Gaussian laws: a model's start, and what the filter believes."""

import functools
from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float

from bellmanjax._backend import lapack
from bellmanjax._backend.host import on_host
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.rules import differentiated_by
from bellmanjax._data.labels import Labelled, to_frame
from bellmanjax._model.callback import constant
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Moments


def check_level(level: Any) -> None:
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level}.")


def central_interval(mean: Array, std: Array, level: Any) -> tuple[Array, Array]:
    check_level(level)
    tail = (1 - level) / 2
    if is_traced(tail) or jnp.ndim(tail):
        z: Any = ndtri(jnp.asarray(tail, std.dtype))
    else:
        z = NormalDist().inv_cdf(float(tail))
    return on_host(lambda _, mean, std, z: (mean + z * std, mean - z * std), mean, std, z)


class Banded(Labelled):
    """Anything with a mean, a standard deviation and intervals."""

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame of the mean, the standard deviation and the ends of the interval."""
        lower, upper = self.interval(level)  # type: ignore[attr-defined]
        mean, std = self.mean, self.std  # type: ignore[attr-defined]
        return to_frame({"mean": mean, "std": std, "lower": lower, "upper": upper}, self._labels)


@jax.jit
@functools.partial(jnp.vectorize, signature="(m,m)->(m,m)")
@differentiated_by(lambda inverse, arguments, tangents: -la.sandwich(inverse, tangents[0]))
def _invert(correlation: Float[Array, "m m"]) -> Float[Array, "m m"]:
    values, vectors = lapack.eigh(correlation)
    inverse = la.symmetrize(la.matmul(vectors / values[None, :], vectors.T))
    return jnp.where(values[0] > len(values) * la.epsilon(values), inverse, jnp.nan)


class Gaussian(Banded):
    """A Gaussian law, or one for each time step.

    Args:
        mean: A number or a vector.
        cov: A variance, a vector of variances or a matrix. It may be singular.
    """

    mean: Float[Array, "*time m"]
    cov: Float[Array, "*time m m"]

    def __init__(self, mean: ArrayLike | list[Any], cov: ArrayLike | list[Any]) -> None:
        self.mean, self.cov = constant(mean, "mean"), constant(cov, "cov")

    @property
    def _has_matrices(self) -> bool:
        return jnp.ndim(self.cov) > max(jnp.ndim(self.mean), 1)

    @property
    def std(self) -> Float[Array, "*time m"]:
        """The standard deviation of each element."""

        def root(xp: Any, cov: Array) -> Array:
            return xp.sqrt(xp.diagonal(cov, axis1=-2, axis2=-1) if self._has_matrices else cov)

        return on_host(root, self.cov)

    @property
    def information(self) -> Float[Array, "*time m m"]:
        """The inverse of `cov`. It is not finite where `cov` is singular."""
        if not self._has_matrices:
            return 1 / jnp.asarray(self.cov)
        scale = self.std[..., :, None] * self.std[..., None, :]
        return _invert(self.cov / scale) / scale

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The ends of each element's central interval with probability `level`."""
        return central_interval(self.mean, self.std, level)


def as_gaussian(moments: Moments | tuple[Array, Array], shape: tuple[int, ...]) -> Gaussian:
    """Internal vectors in the user's shape, where a scalar state has no axes."""
    mean, cov = moments[:2]
    return Gaussian(mean, cov) if shape else Gaussian(mean[..., 0], cov[..., 0, 0])


class Diffuse(eqx.Module):
    """A start that says next to nothing: a Gaussian with a very large variance.

    The likelihood then leaves out as many observed steps as the state has elements.

    Args:
        mean: A number or a vector.
        variance: Large beside the square of any value the state takes. A vector or a matrix makes
            only some elements diffuse; set the model's `burn_in` to their number.
    """

    mean: Float[Array, "*m"]
    variance: Float[Array, "*m"]

    def __init__(self, mean: Any = 0.0, variance: Any = 1e7) -> None:
        self.mean, self.variance = constant(mean, "mean"), constant(variance, "variance")


def diffuse_elements(start: Moments) -> Bool[Array, " m"]:
    """Which elements of a `Diffuse` start are the diffuse ones: those with its largest variance."""
    variances = la.diagonal(start.cov)
    return variances == jnp.max(variances)
