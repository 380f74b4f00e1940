"""Special functions that keep their precision, and that of their derivatives, at the extremes."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Float, PRNGKeyArray

from bellmanjax._backend.rules import differentiated_by
from bellmanjax._numerics.gamma import log_gamma


def softplus(x: Array) -> Array:
    """`log(1 + exp(x))`. JAX's own loses its second derivative for large `x`."""
    return jnp.where(x > 0, x, 0) + jnp.log1p(jnp.exp(jnp.where(x > 0, -x, x)))


def expm1_over(rate: Array, x: Array) -> Array:
    """`(exp(rate x) - 1) / rate`, by its series where the rate is near zero."""
    u = rate * x
    is_small = jnp.abs(u) < 1e-3
    series = 1 + u / 2 * (1 + u / 3 * (1 + u / 4 * (1 + u / 5)))
    return x * jnp.where(is_small, series, jnp.expm1(u) / jnp.where(is_small, 1, u))


def log1p_over(rate: Array, x: Array) -> Array:
    """`log(1 + rate x) / rate`, the inverse of `expm1_over`."""
    u = rate * x
    is_small = jnp.abs(u) < 1e-3
    series = 1 - u * (1 / 2 - u * (1 / 3 - u * (1 / 4 - u / 5)))
    return x * jnp.where(is_small, series, jnp.log1p(u) / jnp.where(is_small, 1, u))


def log_gamma_ratio(x: Array, h: Array | float) -> Array:
    """`log Γ(x + h) - log Γ(x)`, by Stirling's series where the difference would cancel."""
    large = x > 100
    big, small = jnp.where(large, x, 100), jnp.where(large, 1, x)
    end = big + h
    series = (1 / end - 1 / big) / 12 - ((1 / end) ** 3 - (1 / big) ** 3) / 360
    stirling = (big - 0.5) * jnp.log1p(h / big) + h * (jnp.log(end) - 1) + series
    return jnp.where(large, stirling, special.gammaln(small + h) - special.gammaln(small))


def stirling_gap(x: Array) -> Array:
    """`log Γ(x) - (x log x - x)`, by Stirling's series where the difference would cancel."""
    big, small = jnp.where(x > 100, x, 100), jnp.where(x > 100, 1, x)
    series = jnp.log(2 * np.pi / big) / 2 + (1 / 12 - 1 / (360 * big**2)) / big
    return jnp.where(x > 100, series, special.gammaln(small) - small * jnp.log(small) + small)


def unit_t_log_density(square: Array, nu: Array) -> Array:
    """The log density of Student's t with unit variance, at a point whose square is given."""
    constant = log_gamma_ratio(nu / 2, 0.5) - jnp.log(jnp.pi * (nu - 2)) / 2
    return constant - (nu + 1) / 2 * jnp.log1p(square / (nu - 2))


def _alike(*values: Any) -> list[Array]:
    """The values, broadcast to one shape and converted to one floating type."""
    dtype = jnp.result_type(*values, 0.0)
    return [jnp.asarray(x, dtype) for x in jnp.broadcast_arrays(*values)]


def _with_slope(slope: Callable[..., Any], function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(x, *shapes)`, whose derivative in x is `slope(result, x, *shapes)`.

    JAX lacks the derivatives in the shape parameters, so those are central differences.
    """

    def change(result: Any, arguments: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
        parts = [] if tangents[0] is None else [(slope(result, *arguments), tangents[0])]
        for k, shape in enumerate(arguments):
            if k and tangents[k] is not None:
                step = jnp.finfo(shape.dtype).eps ** 0.3 * jnp.minimum(shape, shape**0.5)
                step = jax.lax.stop_gradient(step)
                ends = (
                    ruled(*arguments[:k], shape + h, *arguments[k + 1 :]) for h in (step, -step)
                )
                parts.append((jax.tree.map(jnp.subtract, *ends), tangents[k] / (2 * step)))
        slopes, moves = zip(*parts, strict=True)
        total = lambda *own: functools.reduce(jnp.add, map(jnp.multiply, own, moves))  # noqa: E731
        return jax.tree.map(total, *slopes)

    ruled = differentiated_by(change)(function)
    return lambda *arguments: ruled(*_alike(*arguments))


def _integral_of(density: Callable[..., Array]) -> Callable[..., Callable[..., Array]]:
    """A decorator for a distribution function, which makes `density` its derivative."""
    return functools.partial(_with_slope, lambda _, *arguments: density(*arguments))


def _t_cdf(side: Array, share: Array, nu: Array) -> Array:
    """Student's distribution function at t, from its sign `side` and `share` = ν / (ν + t²)."""
    tail = special.betainc(nu / 2, 0.5, share) / 2
    return jnp.where(side > 0, 1 - tail, tail)


@_integral_of(lambda x, excess: jnp.exp(unit_t_log_density(x * x, excess + 2)))
def _unit_t_cdf(x: Array, excess: Array) -> Array:
    return _t_cdf(x, excess / (excess + x * x), excess + 2)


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


class _Density(NamedTuple):
    """A concave ℓ(u) and ℓ'(u). `moved(h)` gives ℓ(u + h) - ℓ(u) and ℓ'(u) - ℓ'(u + h)."""

    value: Float[Array, "*n"]
    slope: Float[Array, "*n"]
    moved: Callable[[Float[Array, "k *n"]], tuple[Float[Array, "k *n"], Float[Array, "k *n"]]]


def _log_cdf_of(
    at: Callable[..., _Density], curvature: Callable[..., Any], cdf: Callable[..., Array]
) -> Callable[..., Array]:
    """The log of F = `cdf(u, *shapes)`, also where it underflows, for a concave log density ℓ.

    Far out, substituting x = u - t / ℓ'(u) turns the tail beyond u into a Gauss-Laguerre integral:

        tail = exp ℓ(u) / |ℓ'(u)| · area,    area = ∫₀^∞ e⁻ᵗ exp(t + ℓ(x) - ℓ(u)) dt.

    Beside log F it computes rate = (log F)' = exp ℓ / F and growth = (log rate)' = ℓ' - rate. Then

        rate' = rate · growth,    growth' = -curvature - rate · growth,    curvature = -ℓ'',

    which gives every derivative in u with next to nothing to compile. In the lower tail ℓ' - rate
    would cancel, so growth is the mean of ℓ'(u) - ℓ'(x) over x < u, where ℓ'(x) averages to rate.
    """

    def log_cdf(*arguments: Array) -> tuple[Array, Array, Array]:
        log_f, slope, moved = at(*arguments)
        leading = log_f - jnp.log(jnp.abs(slope))
        is_straight = curvature(*arguments) < jnp.finfo(slope.dtype).eps ** 0.55
        is_far = (leading < -25) | is_straight
        # Far out the log density is nearly straight, which suits the Gauss-Laguerre rule.
        rule = np.polynomial.laguerre.laggauss(16)
        nodes, weights = (jnp.asarray(x, slope.dtype).reshape(-1, *[1] * slope.ndim) for x in rule)
        change, drop = moved(-nodes / jnp.where(is_far, slope, 1e30)[None])
        weights = weights * jnp.exp(nodes + change)
        area, is_low = jnp.sum(weights, axis=0), is_far & (slope > 0)
        far = leading + jnp.log(area)
        rest = jnp.log1p(-jnp.exp(jnp.where(is_far & ~is_low, far, -1)))
        value = jnp.where(is_far, jnp.where(is_low, far, rest), jnp.log(cdf(*arguments)))
        rate = jnp.where(is_low, slope / area, jnp.exp(log_f - value))
        return (
            value,
            rate,
            jnp.where(is_low, jnp.sum(weights * drop, axis=0) / area, slope - rate),
        )

    def slopes(result: tuple[Array, ...], *arguments: Array) -> tuple[Array, Array, Array]:
        _, rate, growth = result
        return rate, rate * growth, -curvature(*arguments) - rate * growth

    ruled = _with_slope(slopes, log_cdf)
    return lambda *arguments: ruled(*arguments)[0]


def _log_gamma_tail(sign: int, chance: Callable[..., Array]) -> Callable[..., Array]:
    """The log distribution function of `sign` times the log of a gamma variate."""

    def at(u: Array, shape: Array) -> _Density:
        x = jnp.exp(sign * u)

        def moved(h: Array) -> tuple[Array, Array]:
            growth = x[None] * jnp.expm1(sign * h)
            return sign * shape[None] * h - growth, sign * growth

        return _Density(sign * shape * u - x - log_gamma(shape), sign * (shape - x), moved)

    return _log_cdf_of(
        at, lambda u, _: jnp.exp(sign * u), lambda u, shape: chance(shape, jnp.exp(sign * u))
    )


_GAMMA_TAILS = _log_gamma_tail(1, special.gammainc), _log_gamma_tail(-1, special.gammaincc)


def log_gamma_tail(log_x: Array, shape: Array, is_upper: bool) -> Array:
    """The log of `gamma_survival` or of `gamma_cdf`, also where they underflow."""
    log_x = jnp.minimum(log_x, math.log(jnp.finfo(jnp.result_type(log_x, shape)).max) - 5)
    return _GAMMA_TAILS[is_upper](-log_x if is_upper else log_x, shape)


def _beta_at(logit: Array, p: Array, q: Array) -> _Density:
    # The mirror image of an upper tail is a lower one, where nothing overflows.
    sign = jnp.where(logit < jnp.log(p / q), 1, -1).astype(logit.dtype)
    u, p, q = sign * logit, jnp.where(sign > 0, p, q), jnp.where(sign > 0, q, p)
    x, rest = jax.nn.sigmoid(u), jax.nn.sigmoid(-u)

    def moved(h: Array) -> tuple[Array, Array]:
        growth = x[None] * jnp.expm1(sign[None] * h)
        change = (sign * p)[None] * h - (p + q)[None] * jnp.log1p(growth)
        return change, (sign * (p + q) * rest)[None] * growth / (1 + growth)

    log_f = p * u - (p + q) * softplus(u) - _log_beta(p, q)
    return _Density(log_f, sign * (p * rest - q * x), moved)


_log_beta_cdf = _log_cdf_of(
    _beta_at,
    lambda u, p, q: (p + q) * jax.nn.sigmoid(u) * jax.nn.sigmoid(-u),
    lambda u, p, q: special.betainc(p, q, jax.nn.sigmoid(u)),
)


def log_beta_tail(logit: Array, p: Array, q: Array, is_upper: bool) -> Array:
    """The log of `beta_cdf` at `sigmoid(logit)`, or of one minus it, also where they underflow."""
    return _log_beta_cdf(-logit, q, p) if is_upper else _log_beta_cdf(logit, p, q)


def _t_at(u: Array, nu: Array) -> _Density:
    """The log density of u = 2 asinh(t / √ν), which is the logit of a symmetric beta variate."""
    _, slope, moved = _beta_at(u, nu / 2, nu / 2)
    constant = log_gamma_ratio(nu / 2, 0.5) - math.log(4 * math.pi) / 2
    return _Density(constant - nu * jnp.log1p(2 * jnp.sinh(u / 4) ** 2), slope, moved)


_log_t_cdf = _log_cdf_of(
    _t_at,
    lambda u, nu: nu / 4 / jnp.cosh(u / 2) ** 2,
    lambda u, nu: _t_cdf(u, jnp.cosh(u / 2) ** -2, nu),
)


def unit_t_log_cdf(x: Array, nu: Array) -> Array:
    return _log_t_cdf(2 * jnp.arcsinh(x / jnp.sqrt(nu - 2)), nu)


def _normal_at(z: Array) -> _Density:
    return _Density(-(z**2 + math.log(2 * math.pi)) / 2, -z, lambda h: (-h * (z[None] + h / 2), h))


# JAX's own loses its second derivative far below zero.
normal_log_cdf = _log_cdf_of(_normal_at, lambda _: 1, special.ndtr)


def unit_t_scale(key: PRNGKeyArray, nu: Array, like: Array) -> Array:
    """Random factors that turn standard normal draws into Student's t with unit variance."""
    return jnp.sqrt((nu - 2) / (2 * jax.random.gamma(key, nu / 2, like.shape, like.dtype)))


def draw_counts(key: PRNGKeyArray, rate: Array) -> Array:
    """Poisson draws, as floats."""
    # The exact sampler works in float32, which distorts large rates. A skewed normal does not.
    large = rate > 1e4
    exact_key, normal_key = jax.random.split(key)
    exact = jax.random.poisson(exact_key, jnp.where(large, 1, rate)).astype(rate.dtype)
    z = jax.random.normal(normal_key, rate.shape, rate.dtype)
    approximate = jnp.round(rate + jnp.sqrt(rate) * z + (z * z - 1) / 6)
    return jnp.where(jnp.isfinite(rate), jnp.where(large, approximate, exact), rate)
