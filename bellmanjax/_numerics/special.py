"""Special functions that keep their precision, and that of their derivatives, at the extremes."""

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray


def softplus(x: Array) -> Array:
    """`log(1 + exp(x))`. JAX's own loses its second derivative for large `x`."""
    return jnp.where(x > 0, x, 0) + jnp.log1p(jnp.exp(jnp.where(x > 0, -x, x)))


def log_gamma_ratio(x: Array, h: Array | float) -> Array:
    """`log Γ(x + h) - log Γ(x)`, by Stirling's series where the difference would cancel."""
    large = x > 100
    big, small = jnp.where(large, x, 100), jnp.where(large, 1, x)
    end = big + h
    series = (1 / end - 1 / big) / 12 - ((1 / end) ** 3 - (1 / big) ** 3) / 360
    stirling = (big - 0.5) * jnp.log1p(h / big) + h * (jnp.log(end) - 1) + series
    return jnp.where(large, stirling, special.gammaln(small + h) - special.gammaln(small))


def unit_t_log_density(square: Array, nu: Array) -> Array:
    """The log density of Student's t with unit variance, at a point whose square is given."""
    constant = log_gamma_ratio(nu / 2, 0.5) - jnp.log(jnp.pi * (nu - 2)) / 2
    return constant - (nu + 1) / 2 * jnp.log1p(square / (nu - 2))


def unit_t_cdf(x: Array, nu: Array) -> Array:
    tail = special.betainc(nu / 2, 0.5, (nu - 2) / (nu - 2 + x * x)) / 2
    return jnp.where(x > 0, 1 - tail, tail)


def unit_t_scale(key: PRNGKeyArray, nu: Array, like: Array) -> Array:
    """Random factors that turn standard normal draws into Student's t with unit variance."""
    return jnp.sqrt((nu - 2) / (2 * jax.random.gamma(key, nu / 2, like.shape, like.dtype)))


def draw_counts(key: PRNGKeyArray, rate: Array) -> Array:
    """Poisson draws, as floats."""
    # JAX's sampler works in float32, which distorts large rates. A skewed normal does not.
    large = rate > 1e4
    exact_key, normal_key = jax.random.split(key)
    exact = jax.random.poisson(exact_key, jnp.where(large, 1, rate)).astype(rate.dtype)
    z = jax.random.normal(normal_key, rate.shape, rate.dtype)
    approximate = jnp.round(rate + jnp.sqrt(rate) * z + (z * z - 1) / 6)
    return jnp.where(large | jnp.isnan(rate), approximate, exact)
