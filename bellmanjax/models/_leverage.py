"""Stochastic volatility with contemporaneous and lagged leverage (Lange, 2024, section 10)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Array, ArrayLike

from bellmanjax._backend.host import on_host
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._data.arrays import as_floats
from bellmanjax._estimation.constraints import Bounded, Positive, UnitBall
from bellmanjax._model.callback import whole_number
from bellmanjax._model.gaussian import Gaussian
from bellmanjax._model.model import Model
from bellmanjax._model.observation import Observation
from bellmanjax._model.transition import Degenerate


class LeverageSV(eqx.Module):
    """Catania's (2022) volatility model, in which shocks to returns move volatility.

        y_t = mu + exp(h_t / 2) ε_t
        h_t = c + phi h_{t-1} + sigma (rho_0 ε_t + ... + rho_k ε_{t-k} + noise)

    The bracket has unit variance. The state is `(h_t, h_{t-1}, ..., h_{t-k})`, with at least one
    lag. It starts from the stationary AR(1) law, and shocks that were not observed count as zero.

    Args:
        lags: k, the number of lagged shocks.
    """

    lags: int = eqx.field(static=True)

    def __init__(self, lags: int) -> None:
        self.lags = whole_number(lags, "lags", 0)

    def __call__(
        self, mu: ArrayLike, c: ArrayLike, phi: ArrayLike, sigma: ArrayLike, rho: Any
    ) -> Model:
        """The model at these parameters. `rho` has `lags + 1` elements."""
        lags, size = self.lags, max(self.lags + 1, 2)
        rho = jnp.atleast_1d(as_floats(rho, "rho"))
        if rho.shape != (lags + 1,):
            raise ValueError(
                f"rho needs lags + 1 = {lags + 1} elements, but has shape {rho.shape}."
            )
        valid = (jnp.sum(rho**2) < 1) & (jnp.abs(phi) < 1) & (jnp.asarray(sigma) > 0)
        if not is_traced(valid) and not valid:
            raise ValueError("LeverageSV needs |phi| < 1, sigma > 0 and sum(rho ** 2) < 1.")
        # Given the lagged shocks, the shocks to h_t and y_t are Gaussian with this `correlation`.
        unexplained = 1 - jnp.sum(rho[1:] ** 2)
        shock_std = sigma * jnp.sqrt(unexplained)
        correlation = rho[0] / jnp.sqrt(unexplained)

        def expected(earlier: Array, past: Array) -> Array:
            """The mean of h_t given `(h_{t-1}, h_{t-2}, ...)`."""
            shocks = (past[:lags] - mu) * jnp.exp(-earlier[:lags] / 2)
            return c + phi * earlier[0] + sigma * jnp.sum(rho[1:] * shocks)

        def return_law(a: Array, past: Array) -> tuple[Array, Array]:
            """The mean and standard deviation of y_t given the state and the past returns."""
            scale, shock = jnp.exp(a[0] / 2), (a[0] - expected(a[1:], past)) / shock_std
            return mu + scale * correlation * shock, scale * jnp.sqrt(1 - correlation**2)

        def log_obs(y: Array, a: Array, past: Array) -> Array:
            shock = (a[0] - expected(a[1:], past)) / shock_std
            standardised = (y - mu) * jnp.exp(-a[0] / 2)
            spread = jnp.sqrt(1 - correlation**2)
            return stats.norm.logpdf(standardised, correlation * shock, spread) - a[0] / 2

        def sample_return(key: Array, a: Array, past: Array) -> Array:
            mean, std = return_law(a, past)
            return mean + std * jax.random.normal(key, dtype=a.dtype)

        def information(a: Array, past: Array) -> Array:
            std = return_law(a, past)[1]
            d_mean, d_std = jax.jacfwd(return_law)(a, past)
            return (jnp.outer(d_mean, d_mean) + 2 * jnp.outer(d_std, d_std)) / std**2

        obs = Observation(
            log_obs,
            sample=sample_return,
            information=information,
            mean=lambda a, past: return_law(a, past)[0],
            cdf=lambda y, a, past: stats.norm.cdf(y, *return_law(a, past)),
            auto_information="newton",
        )
        trans = Degenerate(
            lambda h, earlier, past: stats.norm.logpdf(h, expected(earlier, past), shock_std),
            lambda h, earlier: jnp.concatenate([h[None], earlier[:-1]]),
            sample=lambda key, earlier, past: (
                expected(earlier, past) + shock_std * jax.random.normal(key, dtype=earlier.dtype)
            ),
            mode=expected,
        )
        powers = jnp.stack([phi**k * jnp.ones((), rho.dtype) for k in range(size)])
        cov = sigma**2 / (1 - phi**2) * jax.scipy.linalg.toeplitz(powers)
        init = Gaussian(c / (1 - phi) * jnp.ones(size, rho.dtype), cov)
        return Model(obs, trans, init, lags=max(lags, 1), fill=mu)

    def start(self, y: Any) -> dict[str, Any]:
        """Starting values from the level and scale of the returns."""
        phi, sigma = 0.97, 0.2

        def intercepts(xp: Any, y: Array) -> tuple[Array, Array]:
            y = xp.where(xp.isfinite(y), y, xp.nan)
            level = xp.log(xp.nanvar(y)) - sigma**2 / (1 - phi**2) / 2
            return xp.nanmedian(y), (1 - phi) * level

        mu, c = on_host(intercepts, as_floats(y, "y"))
        return {
            "mu": mu,
            "c": c,
            "phi": Bounded(phi, -1, 1),
            "sigma": Positive(sigma),
            "rho": UnitBall([-0.3] + [0.0] * self.lags),
        }
