"""The log-gamma function, with derivatives that are quick to compile and to run.

XLA expands each of JAX's polygammas into hundreds of operations, and a fit needs dozens of them.
With ours, an order-1 Beta fit is 2.3 times as fast. Derivative k + 1 of log Γ is the polygamma

    ψ_k(x) = (-1)^(k+1) (k! Σ_{j<10} (x + j)^-(k+1) + tail / z^k),    z = x + 10,
    tail ≈ (k - 1)! + k! / 2z + Σ_n B_2n (2n + k - 1)! / ((2n)! z^2n),

the asymptotic series in the Bernoulli numbers B. For k = 0, -log z stands in place of (k - 1)!.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bellmanjax._backend.cpu import any_of_many
from bellmanjax._backend.rules import anywhere, differentiated_by, with_value

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_SHIFT = 10
_LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(256)])


def _horner(coefficients: list[float], x: Array) -> Array:
    """The polynomial with these coefficients, the constant first."""
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1], jnp.zeros_like(x))


def _polygamma(order: int, x: Array) -> Array:
    """ψ_k(x) for k = `order`, by the series above, and by reflection for x ≤ 0."""
    positive = jnp.where(x > 0, x, 1 - x)
    inverse, factorial = 1 / (positive + _SHIFT), math.factorial(order)
    series = [
        number * math.factorial(2 * n + order - 1) / math.factorial(2 * n)
        for n, number in enumerate(_BERNOULLI, 1)
    ]
    leading = math.factorial(order - 1) if order else jnp.log(inverse)
    tail = leading + inverse * (factorial / 2 + inverse * _horner(series, inverse**2))
    shifts = lax.broadcasted_iota(x.dtype, (*x.shape, _SHIFT), x.ndim)
    near = jnp.sum((positive[..., None] + shifts) ** -(order + 1), axis=-1)
    size = inverse**order * tail + factorial * near

    # ψ₀(x) = ψ₀(1 - x) - π c for c = cot πx. As c' = -π (1 + c²), its derivatives are polynomials.
    slope = np.polynomial.Polynomial([0, np.pi])
    for _ in range(order):
        slope = slope.deriv() * np.polynomial.Polynomial([-np.pi, 0, -np.pi])
    pole = _horner(slope.coef.real.tolist(), 1 / jnp.tan(np.pi * jnp.where(x > 0, 0.5, x)))
    return jnp.where(x > 0, (-1) ** (order + 1) * size, -size - pole)


@functools.cache
def _derivative(order: int) -> Callable[[Array], Array]:
    """The derivative of this order of log-gamma, whose own derivative is the next."""

    @differentiated_by(lambda _, x, dx: _derivative(order + 1)(x[0]) * dx[0])
    def evaluate(x: Array) -> Array:
        return _polygamma(order - 1, x) if order else lax.lgamma(x)

    return evaluate


log_gamma = _derivative(0)


def log_gamma_of_counts(x: Array) -> Array:
    """`log_gamma` for a long array, with small whole numbers from a table."""
    frozen, count, form = lax.stop_gradient(x), len(_LOG_FACTORIALS), jnp.finfo(x.dtype)
    # This sum holds a whole `x - 1` in its last bits. A cast would take twice the gather's time.
    bits = lax.bitcast_convert_type(frozen + (2.0**form.nmant - 1), f"int{form.bits}")
    listed = jnp.take(jnp.asarray(_LOG_FACTORIALS, x.dtype), bits & (count - 1), mode="clip")
    unlisted = jnp.floor(jnp.clip(frozen, 1, count)) != frozen
    all_values = lambda: jnp.where(unlisted, lax.lgamma(frozen), listed)  # noqa: E731
    values = lax.cond(anywhere(any_of_many(unlisted)), all_values, lambda: listed)
    return with_value(values, log_gamma(x))
