"""Special functions that keep their precision, and that of their derivatives, at the extremes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Bool, Float, PRNGKeyArray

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


def _alike(*values: Any) -> list[Array]:
    """Of one shape and one floating type."""
    dtype = jnp.result_type(*values, 0.0)
    return [jnp.asarray(x, dtype) for x in jnp.broadcast_arrays(*values)]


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
        return lambda *arguments: ruled(*_alike(*arguments))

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


def _far_tail(
    height: Array, slope: Array, bend: Array, rise: Callable[[Array], Array]
) -> tuple[Bool[Array, "*n"], Float[Array, "*n"]]:
    """Whether a point is far out, and if so the log of the chance of lying further out.

    The concave log density has this `height`, `slope` and `bend` there, and changes by `rise(h)`
    over a step h. Far out it is nearly straight, which suits the Gauss-Laguerre rule.
    """
    slope, rule = jax.lax.stop_gradient(slope), np.polynomial.laguerre.laggauss(16)
    is_far = (height - jnp.log(jnp.abs(slope)) < -25) | (bend < jnp.finfo(bend.dtype).eps ** 0.55)
    slope = jnp.where(is_far, slope, 1e30)
    nodes, weights = (jnp.asarray(x, slope.dtype).reshape(-1, *[1] * slope.ndim) for x in rule)
    area = jnp.sum(weights * jnp.exp(nodes + rise(-nodes / slope[None])), axis=0)
    return is_far, jnp.where(is_far, height + jnp.log(area) - jnp.log(jnp.abs(slope)), -1)


def _log_chance(is_far: Array, is_outwards: Array, far: Array, near: Array) -> Array:
    rest = jnp.log1p(-jnp.exp(jnp.where(is_outwards, -1, far)))
    return jnp.where(is_far, jnp.where(is_outwards, far, rest), jnp.log(near))


def log_gamma_tail(log_x: Array, shape: Array, is_upper: bool) -> Array:
    """The log of `gamma_survival` or of `gamma_cdf`, also where they underflow."""
    log_x, shape = _alike(log_x, shape)
    log_x = jnp.minimum(log_x, float(np.log(jnp.finfo(log_x.dtype).max)) - 5)
    x = jnp.exp(log_x)
    height = shape * log_x - x - log_gamma(shape)
    is_far, far = _far_tail(
        height, shape - x, x, lambda h: shape[None] * h - x[None] * jnp.expm1(h)
    )
    near = (gamma_survival if is_upper else gamma_cdf)(jnp.where(is_far, shape, x), shape)
    return _log_chance(is_far, (x > shape) == is_upper, far, near)


def _far_beta_tail(logit: Array, p: Array, q: Array) -> tuple[Array, Array, Array]:
    """`_far_tail`, and whether that tail is the lower one."""
    is_lower = logit < jnp.log(p / q)
    u, p, q = (jnp.where(is_lower, *pair) for pair in ((logit, -logit), (p, q), (q, p)))
    x, rest = jax.nn.sigmoid(u), jax.nn.sigmoid(-u)
    height = -p * softplus(-u) - q * softplus(u) - _log_beta(p, q)
    rise = lambda h: p[None] * h - (p + q)[None] * jnp.log1p(x[None] * jnp.expm1(h))  # noqa: E731
    return *_far_tail(height, p * rest - q * x, (p + q) * x * rest, rise), is_lower


def log_beta_tail(logit: Array, p: Array, q: Array, is_upper: bool) -> Array:
    """The log of `beta_cdf` at `sigmoid(logit)`, or of one minus it, also where they underflow."""
    logit, p, q = _alike(-logit, q, p) if is_upper else _alike(logit, p, q)
    is_far, far, is_lower = _far_beta_tail(logit, p, q)
    near = beta_cdf(jnp.where(is_far, p / (p + q), jax.nn.sigmoid(logit)), p, q)
    return _log_chance(is_far, is_lower, far, near)


def unit_t_log_cdf(x: Array, nu: Array) -> Array:
    x, nu = _alike(x, nu)
    logit = jnp.log(nu - 2) - 2 * jnp.log(jnp.maximum(jnp.abs(x), 1))
    is_far, far, _ = _far_beta_tail(logit, nu / 2, jnp.full_like(nu, 0.5))
    is_far &= jnp.abs(x) > 1
    return _log_chance(is_far, x < 0, far - math.log(2), unit_t_cdf(jnp.where(is_far, 1, x), nu))


def normal_log_cdf(z: Array) -> Array:
    """JAX's own loses its second derivative far below zero, where the asymptotic series serves."""
    far = jnp.where(z < -20, z, -20)
    series = functools.reduce(lambda rest, k: 1 - k * rest / far**2, (11, 9, 7, 5, 3, 1), 1.0)
    asymptote = jnp.log(series / -far) - (far**2 + math.log(2 * math.pi)) / 2
    return jnp.where(z < -20, asymptote, special.log_ndtr(jnp.where(z < -20, 0, z)))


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
