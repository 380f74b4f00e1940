"""Measurements whose mean is the state."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray

from bellmanjax._model.callback import Check, as_matrix, covariance, parameter
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import (
    LOG_TWO_PI,
    Moments,
    decompose,
    from_cov,
    masked,
    sampling_root,
)
from bellmanjax._numerics.special import (
    normal_log_cdf,
    unit_t_cdf,
    unit_t_log_cdf,
    unit_t_log_density,
    unit_t_scale,
)
from bellmanjax.families._base import Family, exceeds, floats


class _Level(Family):
    def _mean(self, a: Array) -> Array:
        return a

    def _marginal_mean(self, mean: Array, variance: Array) -> Array:
        return self.mean(mean)

    def _maximiser(self, y: Array) -> Array:
        return y


class StudentT(_Level):
    """Student t noise around `a`, with standard deviation `sigma` and `nu > 2`."""

    sigma: Any
    nu: Any

    def __init__(self, sigma: Any, nu: Any) -> None:
        self.sigma, self.nu = parameter(sigma, "sigma"), parameter(nu, "nu")

    def _log_density(self, y: Array, a: Array) -> Array:
        return unit_t_log_density(((y - a) / self.sigma) ** 2, self.nu) - jnp.log(self.sigma)

    def _sample(self, key: PRNGKeyArray, a: Array) -> Array:
        normal_key, scale_key = jax.random.split(key)
        noise = jax.random.normal(normal_key, a.shape, a.dtype)
        return a + self.sigma * noise * unit_t_scale(scale_key, self.nu, a)

    def _information(self, a: Array) -> Array:
        nu = self.nu
        return nu / (nu - 2) * (nu + 1) / (nu + 3) / self.sigma**2 * jnp.ones_like(a)

    def _variance(self, a: Array) -> Array:
        return self.sigma**2 * jnp.ones_like(a)

    def _cdf(self, y: Array, a: Array) -> Array:
        return unit_t_cdf((y - a) / self.sigma, self.nu)

    def _log_tail(self, y: Array, a: Array, is_upper: bool) -> Array:
        return unit_t_log_cdf((a - y if is_upper else y - a) / self.sigma, self.nu)

    @property
    def _is_concave(self) -> bool:
        return False

    def _auto_information(self) -> Array:
        # The least weight on Fisher's information in the hybrid update (Lange, 2024, section 8.1).
        return (1 + self.nu / 3) / (1 + 3 * self.nu)

    def _checks(self) -> list[Check]:
        return [exceeds(self.sigma, 0, "sigma"), exceeds(self.nu, 2, "nu")]


class Normal(_Level):
    """Gaussian noise around `a`.

    Args:
        cov: A variance, a vector of variances or a matrix. With a `LinearGaussian` transition it
            may be singular, so that observations reveal the state exactly.
    """

    cov: Any

    def __init__(self, cov: Any) -> None:
        self.cov = parameter(cov, "cov")

    @property
    def _is_joint(self) -> bool:
        return jnp.ndim(self.cov) == 2

    def _noise(self, size: int) -> Moments:
        cov = as_matrix(jnp.asarray(self.cov), size, "Normal's cov")
        return from_cov(jnp.zeros(size, cov.dtype), cov)[0]

    def _variances(self) -> Array:
        return la.diagonal(jnp.asarray(self.cov)) if self._is_joint else self.cov

    def _spread(self, a: Any) -> Array:
        return floats(a) + jnp.zeros_like(self._variances())

    def _log_density(self, y: Array, a: Array) -> Array:
        if self._is_joint:
            density = decompose(self._noise(len(self.cov))).log_density
            return jnp.vectorize(density, signature="(p)->()")(y - a)
        return -(LOG_TWO_PI + jnp.log(self.cov) + (y - a) ** 2 / self.cov) / 2

    def log_density(self, y: Array, a: Array) -> Array:
        return self._log_density(floats(y), floats(a))

    def _sample(self, key: PRNGKeyArray, a: Array) -> Array:
        shocks = jax.random.normal(key, a.shape, a.dtype)
        if self._is_joint:
            root = sampling_root(self._noise(len(self.cov)))
            return a + jnp.matmul(shocks, root.T, precision="highest")
        return a + jnp.sqrt(self.cov) * shocks

    def information(self, a: Array) -> Array:
        if self._is_joint:
            return decompose(self._noise(len(self.cov))).precision
        return super().information(a)

    def _information(self, a: Array) -> Array:
        return jnp.ones_like(a) / self.cov

    def _variance(self, a: Array) -> Array:
        return self._variances() * jnp.ones_like(a)

    def _cdf(self, y: Array, a: Array) -> Array:
        return special.ndtr((y - a) / jnp.sqrt(self._variances()))

    def _log_tail(self, y: Array, a: Array, is_upper: bool) -> Array:
        return normal_log_cdf((a - y if is_upper else y - a) / jnp.sqrt(self._variances()))

    def _check_parameters(self, y: Array) -> None:
        as_matrix(self.cov, y.size, "Normal's cov")

    def _log_likelihood(self, y: Array, observed: Array, a: Array) -> Array:
        if not self._is_joint:
            return super()._log_likelihood(y, observed, a)
        self._check_shapes(y, a)
        noise = decompose(masked(self._noise(y.size), observed.reshape(-1)))
        return noise.log_density(jnp.where(observed, y - a, 0).reshape(-1))

    def _expected(self, observed: Array, a: Array) -> Array:
        if not self._is_joint:
            return super()._expected(observed, a)
        precision = decompose(masked(self._noise(observed.size), observed.reshape(-1))).precision
        return precision if a.size > 1 else jnp.sum(precision)[None]

    def _checks(self) -> list[Check]:
        if self._is_joint:
            cov = as_matrix(self.cov, len(self.cov), "Normal's cov")
            return [covariance(la.semidefinite_root(cov)[1], "Normal's cov")]
        return [covariance(jnp.all(jnp.isfinite(self.cov) & (self.cov >= 0)), "Normal's cov")]

    def _density_checks(self) -> list[Check]:
        size = len(self.cov) if self._is_joint else 0
        varies = decompose(self._noise(size)).varies if size else self.cov > 0
        message = (
            "Normal's cov is singular, which needs a LinearGaussian transition and Normal on its "
            "own. Otherwise pass the exact observations as inputs and set those elements of the "
            "state in bj.Degenerate's advance"
        )
        return [Check(jnp.all(varies), message)]
