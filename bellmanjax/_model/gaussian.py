"""Gaussian laws as users see them: a model's start, and filtered and smoothed states."""

import functools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from bellmanjax._backend import lapack
from bellmanjax._backend.host import namespace, on_host
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.modules import Public
from bellmanjax._backend.rules import differentiated_by
from bellmanjax._backend.stacks import take
from bellmanjax._data.precision import (
    with_precise_methods,
)
from bellmanjax._data.series import read_inputs
from bellmanjax._model.callback import Callback, Context, constant, replaced
from bellmanjax._model.laws import (
    Drawn,
    WithIntervals,
    at_gaussians,
    central_interval,
    normal_quantile,
    read_probabilities,
    traced_function,
)
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.flat import Unknown
from bellmanjax._numerics.moments import Moments
from bellmanjax._tracing.dependence import is_elementwise
from bellmanjax._tracing.staging import stage

_WIDE = 1e7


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

    def _derived(self, f: Callback, inputs: Any) -> Drawn:
        mean = namespace(self).asarray(self.mean)
        is_single = mean.ndim == 0 or (mean.ndim == 1 and self._has_matrices)
        if mean.ndim > 2:
            raise ValueError("This is a batch of laws. Call derived on each, under jax.vmap.")
        shape = mean.shape if is_single else mean.shape[1:]
        inputs = jax.tree.map(lambda x: x[None], read_inputs(inputs, None)) if is_single else inputs
        f, inputs = traced_function(
            f, inputs, replaced(self, mean=mean), 1 if is_single else len(mean), shape
        )
        means, cov = mean.reshape(-1, size := math.prod(shape)), namespace(self).asarray(self.cov)
        by_element = size == 1 or _acts_by_element(f, means[0], inputs)
        if not (self._has_matrices or by_element):
            raise ValueError(
                "f combines elements, but this law has only their variances. Take a law with "
                "covariances, such as .signal or one without variances_only=True."
            )
        if not self._has_matrices:
            cov = namespace(cov).broadcast_to(cov, mean.shape).reshape(-1, 1, size)
            cov = namespace(cov).where(np.eye(size, dtype=bool)[None], cov, 0)
        found = at_gaussians(f, means, cov.reshape(-1, size, size), inputs, by_element=by_element)
        if is_single:
            found = on_host(lambda _, draws, mean, std: (draws[:, 0], mean[0], std[0]), *found)
        draws, centre, std = found
        return Drawn(centre, draws, -draws.ndim, False, std)


def _acts_by_element(f: Callback, a: Array, inputs: Any) -> bool:
    at_first = replaced(f, context=Context(take(inputs, 0), None))
    return is_elementwise(stage(at_first.__call__, a).program)


def as_gaussian(
    moments: Moments | tuple[Array, Array],
    shape: tuple[int, ...],
    unknown: Unknown | None = None,
    rows: slice = slice(None),
) -> Gaussian:
    """A `Gaussian` from internal moments, in the user's `shape`: a scalar state has no axes.

    `unknown` elements get an infinite variance. Of moments over time, only these `rows` are taken.
    """

    def shaped(xp: Any, mean: Array, cov: Array, flags: Array | None) -> tuple[Array, ...]:
        mean, cov, finite = mean[rows], cov[rows], None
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


def pooled_gaussian(laws: list[Gaussian]) -> Gaussian:
    """The Gaussian with the mean and covariance of their mixture."""
    means, covs = (
        np.stack(arrays) for arrays in zip(*((x.mean, x.cov) for x in laws), strict=True)
    )
    gaps = means - means.mean(axis=0)
    between = gaps[..., None] * gaps[..., None, :] if laws[0]._has_matrices else gaps**2
    mean, cov = jax.device_put((means.mean(axis=0), (covs + between).mean(axis=0)))
    return with_flat(Gaussian(mean, cov), laws[0]._flat)


def combined(
    offset: Any, rows: Any, states: Gaussian, own: slice, flat: Any = None, jointly: bool = False
) -> Gaussian:
    """The law of `offset + rows @ state[own]` at each step: `jointly`, or element by element.

    The observations may resolve the signal while its parts are still diffuse. `flat` then gives the
    finite part of the infinite variances, and the steps at which the signal is diffuse too.
    """

    def law(xp: Any, offset: Array, rows: Array, mean: Array, cov: Array, flat: Any) -> Any:
        mean, cov = mean[:, own], cov[:, own, own]
        rows, is_flat = xp.broadcast_to(rows, (len(mean), *rows.shape[1:])), xp.isinf(cov)
        finite = 0 if flat is None else flat[0][:, None]
        cov = xp.where(is_flat, finite, cov)
        variance = xp.einsum("t...i,tij,t...j->t...", rows, cov, rows)
        unknown = xp.einsum("t...i,tii->t...", xp.abs(rows), is_flat.astype(rows.dtype)) > 0
        if flat is not None:
            is_alike = flat[1].shape == unknown.shape
            unknown &= flat[1] if is_alike else flat[1].any(1, keepdims=unknown.ndim > 1)
        variance = xp.where(unknown, np.inf, xp.maximum(variance, 0))
        if jointly and rows.ndim == 3:
            is_own = np.eye(rows.shape[1], dtype=bool)[None]
            variance = xp.where(is_own, variance[:, None], rows @ cov @ rows.mT)
        return offset + xp.einsum("t...i,ti->t...", rows, mean), variance

    with jax.default_matmul_precision("highest"):
        return Gaussian(*on_host(law, offset, rows, states.mean, states.cov, flat))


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
