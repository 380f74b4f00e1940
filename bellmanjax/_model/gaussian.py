"""Gaussian laws as users see them: a model's start, and filtered and smoothed states."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float

from bellmanjax._backend import lapack
from bellmanjax._backend.host import on_host
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.modules import Public
from bellmanjax._backend.rules import differentiated_by
from bellmanjax._data.labels import Labelled, to_frame
from bellmanjax._data.precision import (
    with_precise_methods,
)
from bellmanjax._model.callback import constant
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.flat import Unknown
from bellmanjax._numerics.moments import Moments

_WIDE = 1e7


def check_level(level: Any) -> None:
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level}.")


def read_probabilities(q: Any) -> Any:
    q = jnp.asarray(q) if is_traced(q) else np.asarray(q, float)
    if not is_traced(q) and not np.all((q > 0) & (q < 1)):
        raise ValueError(f"q must lie between 0 and 1, such as 0.9, but is {q}.")
    return q


def normal_quantile(q: Any, like: Array) -> Any:
    if is_traced(q):
        return ndtri(jnp.asarray(q, like.dtype))
    return np.asarray(scipy.special.ndtri(q), like.dtype)


def central_interval(mean: Array, std: Array, level: Any) -> tuple[Array, Array]:
    check_level(level)
    z = normal_quantile((1 - level) / 2, std)
    return on_host(lambda _, mean, std, z: (mean + z * std, mean - z * std), mean, std, z)


class WithIntervals(Labelled):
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
    """The inverse of a correlation matrix C, or NaN if C is singular to working precision.

    Differentiating C C⁻¹ = I gives the rule d(C⁻¹) = -C⁻¹ dC C⁻¹, which avoids the derivatives of
    the eigenvectors. Those do not exist where eigenvalues repeat.
    """
    values, vectors = lapack.eigh(correlation)
    inverse = la.symmetrize(la.matmul(vectors / values[None, :], vectors.T))
    return jnp.where(values[0] > len(values) * la.epsilon(values), inverse, jnp.nan)


@with_precise_methods
class Gaussian(WithIntervals):
    """A Gaussian law, or one for each time step.

    Args:
        mean: A number or a vector.
        cov: A variance, a vector of variances or a matrix. It may be singular.
    """

    mean: Float[Array, "*time m"]
    cov: Float[Array, "*time m m"]
    # After an exact diffuse start: the finite part of each variance, and which elements of the
    # signal have an infinite one.
    _flat: ClassVar[tuple[Array, Array] | None] = None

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

    @property
    def median(self) -> Float[Array, "*time m"]:
        """The same as the mean."""
        return self.mean

    def quantile(self, q: Any) -> Array:
        """Each element's quantile at the probability `q`. Several give a leading axis."""

        def at(xp: Any, mean: Array, std: Array, z: Array) -> Array:
            z = z.reshape(z.shape + (1,) * xp.ndim(mean))
            return mean + xp.where(z == 0, 0, z * std)

        return on_host(at, self.mean, self.std, normal_quantile(read_probabilities(q), self.std))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The ends of each element's central interval with probability `level`."""
        return central_interval(self.mean, self.std, level)


def as_gaussian(
    moments: Moments | tuple[Array, Array],
    shape: tuple[int, ...],
    unknown: Unknown | None = None,
) -> Gaussian:
    """A `Gaussian` from internal moments, in the user's `shape`: a scalar state has no axes.

    `unknown` elements get an infinite variance.
    """

    def shaped(xp: Any, mean: Array, cov: Array, flags: Array | None) -> tuple[Array, ...]:
        finite = None
        if flags is not None and cov.ndim > mean.ndim:
            eye, finite = np.eye(mean.shape[-1], dtype=bool), xp.diagonal(cov, axis1=-2, axis2=-1)
            flags = flags[..., None] & eye.reshape((1,) * (mean.ndim - 1) + eye.shape)
        cov = cov if flags is None else xp.where(flags, xp.inf, cov)
        return (mean, cov, finite) if shape else (mean[..., 0], cov[..., 0, 0], None)  # type: ignore[return-value]

    *law, finite = on_host(shaped, *moments[:2], unknown and unknown.state)
    return with_flat(
        Gaussian(*law), None if finite is None else unknown and (finite, unknown.signal)
    )


def with_flat(law: Gaussian, flat: Any) -> Gaussian:
    """Set `law._flat` in place. Like the labels, it is kept outside the pytree."""
    if flat is not None:
        object.__setattr__(law, "_flat", flat)
    return law


class Diffuse(Public):
    """A start that says nothing, or next to nothing.

    Args:
        mean: A number or a vector.
        variance: `jnp.inf` is the exact diffuse start, for a linear Gaussian transition. The
            likelihood leaves out just the observations that resolve a diffuse direction. In a
            vector, or on a matrix's diagonal, it may stand beside finite variances.
            A finite one must be large beside the square of any value the state takes. The
            likelihood leaves out as many observed steps as the state has elements; if only some
            are diffuse, set the model's `burn_in` to their number.
    """

    mean: Float[Array, "*m"]
    variance: Float[Array, "*m"]
    # Whether any variance is infinite; None if that shows only when the code runs.
    _is_exact: bool | None = eqx.field(static=True)
    _is_default: bool = eqx.field(static=True)

    def __init__(self, mean: Any = 0.0, variance: Any = _WIDE) -> None:
        self._is_default = variance is _WIDE
        self.mean, self.variance = constant(mean, "mean"), constant(variance, "variance")
        is_known = not is_traced(self.variance)
        self._is_exact = bool(np.any(np.asarray(self.variance) == np.inf)) if is_known else None


def may_be_exact(init: Any) -> bool:
    """Whether the start has an infinite variance, or a traced one that may prove infinite."""
    return isinstance(init, Diffuse) and init._is_exact is not False


def diffuse_elements(start: Moments) -> Bool[Array, " m"]:
    """The diffuse elements of a finite `Diffuse` start: those with its largest variance."""
    variances = la.diagonal(start.cov)
    return variances == jnp.max(variances)
