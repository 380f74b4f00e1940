"""Starting values whose elements constrain one another, as maps from unconstrained numbers x.

    Covariance     L Lᵀ, where L is lower triangular: x, with rows scaled by the starting values
    Correlation    L Lᵀ, where each row of L is a unit vector with spherical angles x
    Simplex        the squared elements of a unit vector with spherical angles x
    Stationary     the autoregression whose partial autocorrelations are tanh(x / 2)

The first three are squares, so they reach their bounds at finite x, where the search converges as
fast as anywhere.
"""

import abc
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bellmanjax._backend.host import namespace
from bellmanjax._estimation.constraints import Start
from bellmanjax._model.transition import checked_moments
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.lyapunov import stationary_cov
from bellmanjax._numerics.moments import decompose, sampling_root


def cholesky(matrix: Array) -> Array:
    return sampling_root(checked_moments(matrix[0], jnp.asarray(matrix, float), "")[0])


def _on_sphere(angles: Float[Array, " k"]) -> Float[Array, " k+1"]:
    """The unit vector (cos θ₁, sin θ₁ cos θ₂, ..., sin θ₁ ⋯ sin θₖ). `_angles` inverts it."""
    left = [jnp.ones((), angles.dtype)]
    for sine in jnp.sin(angles):
        left.append(left[-1] * sine)
    return jnp.stack(left) * jnp.append(jnp.cos(angles), 1)


def _angles(point: Float[Array, " k+1"]) -> Float[Array, " k"]:
    return jnp.arctan2(jnp.sqrt(jnp.cumsum(point[::-1] ** 2)[::-1][1:]), point[:-1])


class _Squared(Start):
    @property
    def _suits_numpy(self) -> bool:
        return False

    @abc.abstractmethod
    def _margins(self, free: Array) -> Array:
        """For each element, a smooth number that is zero on its edge."""

    def _at_edge(self, free: Array, ran_off: Array, cov: Array) -> Array:
        margins = self._margins(free)
        slopes = jax.jacfwd(self._margins)(free).reshape(margins.size, len(free))
        variances = la.diagonal(la.sandwich(slopes, cov)).reshape(margins.shape)
        # An element is on its edge if its margin is a small fraction of a standard error.
        return margins**2 < 1e-3 * variances


class Covariance(_Squared):
    """A symmetric matrix that stays positive semidefinite. It must start positive definite."""

    def __check_init__(self) -> None:
        shape = np.shape(self.value)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"{type(self).__name__} needs a square matrix, not shape {shape}.")

    @property
    def _estimated(self) -> np.ndarray:
        return np.tri(len(self.value), dtype=bool)

    @property
    def _scales(self) -> Float[Array, "k 1"]:
        return jnp.sqrt(la.diagonal(jnp.asarray(self.value, float)))[:, None]

    def _root(self, free: Array) -> Float[Array, "k k"]:
        return self._scales * jnp.zeros(np.shape(self.value)).at[self._estimated].set(free)

    def _to_free(self) -> Array:
        return (cholesky(self.value) / self._scales)[self._estimated]

    def _from_free(self, free: Array) -> Array:
        return la.gram(self._root(free))

    def _margins(self, free: Array) -> Array:
        return jnp.where(np.eye(len(self.value), dtype=bool), self._root(free), 1)

    def _range(self) -> tuple[Any, Any]:
        return np.where(np.eye(len(self.value), dtype=bool), 0, -np.inf), np.inf

    def _fault(self) -> str | None:
        matrix = np.asarray(self.value)
        with np.errstate(all="ignore"):
            matrix = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        is_symmetric = np.all(np.isfinite(matrix)) and np.allclose(matrix, matrix.T, 0, 1e-9)
        is_valid = is_symmetric and np.linalg.eigvalsh(matrix)[0] > 1e-12
        return None if is_valid else "symmetric and positive definite"


class Correlation(Covariance):
    """A `Covariance` with ones on its diagonal."""

    @property
    def _estimated(self) -> np.ndarray:
        return np.tri(len(self.value), k=-1, dtype=bool)

    def _root(self, free: Array) -> Float[Array, "k k"]:
        # The angle on the diagonal is zero, which makes the rest of that row zero.
        angles = jnp.zeros(np.shape(self.value)).at[self._estimated].set(free)
        return jax.vmap(_on_sphere)(angles[:, :-1])

    def _to_free(self) -> Array:
        return jax.vmap(_angles)(cholesky(self.value))[self._estimated[:, :-1]]

    def _from_free(self, free: Array) -> Array:
        return jnp.where(np.eye(len(self.value), dtype=bool), 1, super()._from_free(free))

    def _margins(self, free: Array) -> Array:
        return jnp.where(self._estimated, la.diagonal(self._root(free))[:, None], 1)

    def _range(self) -> tuple[Any, Any]:
        return -1.0, 1.0

    def _fault(self) -> str | None:
        has_ones = np.allclose(np.diag(self.value), 1)
        return super()._fault() if has_ones else "a matrix with ones on its diagonal"


class Simplex(_Squared):
    """Shares that add up to one, or a matrix with such rows. Each must start above zero."""

    def __check_init__(self) -> None:
        if np.ndim(self.value) not in (1, 2) or np.shape(self.value)[-1] < 2:
            raise ValueError(f"Simplex needs two or more shares, not shape {np.shape(self.value)}.")

    @property
    def _size(self) -> int:
        return np.size(self.value) - math.prod(np.shape(self.value)[:-1])

    def _to_free(self) -> Array:
        return jax.vmap(_angles)(jnp.sqrt(jnp.atleast_2d(super()._to_free()))).reshape(-1)

    def _from_free(self, free: Array) -> Array:
        return self._margins(free) ** 2

    def _margins(self, free: Array) -> Array:
        shape = np.shape(self.value)
        return jax.vmap(_on_sphere)(free.reshape(-1, shape[-1] - 1)).reshape(shape)

    def _range(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def _fault(self) -> str | None:
        is_valid = np.all(self.value > 0) and np.all(abs(np.sum(self.value, -1) - 1) < 1e-6)
        return None if is_valid else "positive shares that add up to 1"


class Stationary(Start):
    """The coefficients of a stationary autoregression, or the matrix of a stationary VAR(1)."""

    _has_edges: ClassVar[bool] = True
    _sign: ClassVar[int] = 1

    def __check_init__(self) -> None:
        shape = np.shape(self.value)
        if len(shape) > 2 or len(set(shape)) > 1 or 0 in shape:
            raise ValueError(f"Stationary needs a vector or a square matrix, not shape {shape}.")

    @property
    def _suits_numpy(self) -> bool:
        return np.ndim(self.value) < 2

    def _to_free(self) -> Array:
        value = self._sign * super()._to_free()
        if value.ndim == 2:
            return la.matmul(value, cholesky(stationary_cov(value, np.eye(len(value)))))
        # Durbin and Levinson's recursion, backwards, gives the partial autocorrelations.
        value, partial, xp = value.reshape(-1), [], namespace(value)
        while len(value):
            partial.append(value[-1])
            value = (value[:-1] + value[-1] * value[:-1][::-1]) / (1 - value[-1] ** 2)
        return 2 * xp.arctanh(xp.stack(partial[::-1]))

    def _from_free(self, free: Array) -> Array:
        if np.ndim(self.value) == 2:
            # With unit shocks, T has the stationary covariance P = T P Tᵀ + I. The free numbers are
            # B = T L, where L Lᵀ = P. So P = I + B Bᵀ, and T = B L⁻¹ = B Lᵀ P⁻¹.
            product = super()._from_free(free)
            cov = checked_moments(product[0], la.identity(product) + la.gram(product), "")[0]
            inverse_root = la.matmul(sampling_root(cov).T, decompose(cov).precision)
            return self._sign * la.matmul(product, inverse_root)
        value, xp = free[:0], namespace(free)
        for partial in xp.tanh(free / 2):
            value = xp.append(value - partial * value[::-1], partial)
        return self._sign * super()._from_free(value)

    def _at_edge(self, free: Array, ran_off: Array, cov: Array) -> Array:
        return namespace(ran_off).full(np.shape(self.value), ran_off.any())

    def _reach(self, digits: float) -> tuple[Any, Any]:
        return (-digits, digits) if np.ndim(self.value) < 2 else super()._reach(digits)

    def _range(self) -> tuple[Any, Any]:
        order = np.size(self.value)
        if np.ndim(self.value) == 2 and order > 1:
            return super()._range()
        # Coefficient k of a stationary AR(p) is at most "p choose k" in size.
        reach = np.reshape([math.comb(order, k + 1) for k in range(order)], np.shape(self.value))
        return -1.0 * reach, 1.0 * reach

    def _fault(self) -> str | None:
        matrix = self._sign * np.asarray(self.value)
        if matrix.ndim < 2:
            matrix = np.vstack([matrix.reshape(1, -1), np.eye(matrix.size)[:-1]])
        is_stable = np.all(np.isfinite(matrix)) and np.abs(np.linalg.eigvals(matrix)).max() < 1
        return None if is_stable else "stationary, with every eigenvalue inside the unit circle"


class Invertible(Stationary):
    """The coefficients of an invertible moving average."""

    _sign: ClassVar[int] = -1
