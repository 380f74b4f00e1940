"""Special functions that keep their precision, and that of their derivatives, at the extremes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray

from bellmanjax._backend.rules import differentiated_by
from bellmanjax._numerics.gamma import log_gamma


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


def _integral_of(density: Callable[..., Array]) -> Callable[..., Callable[..., Array]]:
    """Give `cdf(x, *shapes)` all its derivatives. Those that JAX lacks are differences."""

    def decorate(cdf: Callable[..., Array]) -> Callable[..., Array]:
        def change(_: Array, arguments: tuple[Array, ...], tangents: tuple[Any, ...]) -> Array:
            parts = [] if tangents[0] is None else [density(*arguments) * tangents[0]]
            for k, shape in enumerate(arguments):
                if k and tangents[k] is not None:
                    step = jnp.finfo(shape.dtype).eps ** 0.3 * jnp.minimum(shape, shape**0.5)
                    step = jax.lax.stop_gradient(step)
                    above, below = (
                        ruled(*arguments[:k], shape + h, *arguments[k + 1 :]) for h in (step, -step)
                    )
                    parts.append((above - below) / (2 * step) * tangents[k])
            return functools.reduce(jnp.add, parts)

        ruled = differentiated_by(change)(cdf)

        def call(*arguments: Any) -> Array:
            dtype = jnp.result_type(*arguments, 0.0)
            return ruled(*(jnp.asarray(x, dtype) for x in jnp.broadcast_arrays(*arguments)))

        return call

    return decorate


@_integral_of(lambda x, excess: jnp.exp(unit_t_log_density(x * x, excess + 2)))
def _unit_t_cdf(x: Array, excess: Array) -> Array:
    tail = special.betainc(excess / 2 + 1, 0.5, excess / (excess + x * x)) / 2
    return jnp.where(x > 0, 1 - tail, tail)


def unit_t_cdf(x: Array, nu: Array) -> Array:
    return _unit_t_cdf(x, nu - 2)


def _log_beta(p: Array, q: Array) -> Array:
    return log_gamma(p) + log_gamma(q) - log_gamma(p + q)


@_integral_of(
    lambda x, p, q: jnp.exp((p - 1) * jnp.log(x) + (q - 1) * jnp.log1p(-x) - _log_beta(p, q))
)
def beta_cdf(x: Array, p: Array, q: Array) -> Array:
    return special.betainc(p, q, x)


def _gamma_density(x: Array, shape: Array) -> Array:
    return jnp.exp((shape - 1) * jnp.log(x) - x - log_gamma(shape))


@_integral_of(_gamma_density)
def gamma_cdf(x: Array, shape: Array) -> Array:
    return special.gammainc(shape, x)


@_integral_of(lambda x, shape: -_gamma_density(x, shape))
def gamma_survival(x: Array, shape: Array) -> Array:
    return special.gammaincc(shape, x)


def unit_t_scale(key: PRNGKeyArray, nu: Array, like: Array) -> Array:
    """Random factors that turn standard normal draws into Student's t with unit variance."""
    return jnp.sqrt((nu - 2) / (2 * jax.random.gamma(key, nu / 2, like.shape, like.dtype)))


def _draw_poisson(key: PRNGKeyArray, rate: Array) -> Array:
    """The draws of `jax.random.poisson`, whose two methods here share one loop and its uniforms.

    Each call for random bits compiles into a loop of its own, and this makes two in place of five.
    Small rates count arrivals (Knuth). Others use Hörmann's transformed rejection, in his symbols.
    """
    rate = jax.lax.stop_gradient(rate).astype(jnp.float32)
    is_small = ~(rate >= 10)
    small, large = jnp.where(is_small, rate, 0), jnp.where(is_small, 1e5, rate)
    b = 0.931 + 2.53 * jnp.sqrt(large)
    a, inverse_alpha, v_r = (
        -0.059 + 0.02483 * b,
        1.1239 + 1.1328 / (b - 3.4),
        0.9277 - 3.6224 / (b - 2),
    )

    def turn(state: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        key, time, arrivals, chosen = state
        keys = jax.random.split(key, 3)
        u, v = jax.vmap(lambda key: jax.random.uniform(key, rate.shape, rate.dtype))(keys[1:])
        time, u = time - jnp.log(u), u - 0.5
        u_s = 0.5 - jnp.abs(u)
        k = jnp.floor((2 * a / u_s + b) * u + large + 0.43)
        height = jnp.log(v * inverse_alpha / (a / (u_s * u_s) + b))
        is_under = height <= -large + k * jnp.log(large) - jax.lax.lgamma(k + 1)
        is_possible = (k >= 0) & ((u_s >= 0.013) | (v <= u_s))
        accepted = ((u_s >= 0.07) & (v <= v_r)) | (is_possible & is_under)
        chosen = jnp.where(accepted & jnp.any(chosen < 0), k, chosen)
        return keys[0], time, jnp.where(time < small, arrivals + 1, arrivals), chosen

    def unfinished(state: tuple[Array, ...]) -> Array:
        return jnp.any((state[1] < small) | (state[3] < 0))

    zeros = jnp.zeros_like(rate)
    _, _, arrivals, chosen = jax.lax.while_loop(unfinished, turn, (key, zeros, zeros, zeros - 1))
    return jnp.where(is_small, arrivals, chosen)


def draw_counts(key: PRNGKeyArray, rate: Array) -> Array:
    """Poisson draws, as floats."""
    # The exact sampler works in float32, which distorts large rates. A skewed normal does not.
    large = rate > 1e4
    exact_key, normal_key = jax.random.split(key)
    exact = _draw_poisson(exact_key, jnp.where(large, 1, rate)).astype(rate.dtype)
    z = jax.random.normal(normal_key, rate.shape, rate.dtype)
    approximate = jnp.round(rate + jnp.sqrt(rate) * z + (z * z - 1) / 6)
    return jnp.where(jnp.isfinite(rate), jnp.where(large, approximate, exact), rate)
