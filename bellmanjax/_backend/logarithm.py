"""Logarithms that fill the vector units. XLA's CPU backend takes doubles one at a time."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from bellmanjax._backend import jaxprs
from bellmanjax._backend.cpu import LANES

_HALF_ROOT = int(np.float64(math.sqrt(0.5)).view(np.int64))
_FRACTION_BITS = 52


@functools.cache
def _pade() -> tuple[list[float], list[float]]:
    """`2 atanh(s) / s` as a ratio of quartics in s². Its error is under 1e-18 for |s| < 0.172."""
    z = np.polynomial.Polynomial([0, 1])
    above, below = z**0, 17 * z**0
    for k in range(8, 0, -1):
        above, below = below, (2 * k - 1) * below - k**2 * z * above
    return (2 * above.coef / below.coef[0]).tolist(), (below.coef / below.coef[0]).tolist()


def _by_arithmetic(x: Array, shift: int) -> Array:
    """With `x + shift = m 2^k` and m near one, `log m = 2 atanh(v / u)` for v, u = m ∓ 1."""
    whole = x + shift if shift else x
    bits = lax.bitcast_convert_type(whole, jnp.int64)
    k = (bits - _HALF_ROOT) >> _FRACTION_BITS
    v = lax.bitcast_convert_type(bits - (k << _FRACTION_BITS), x.dtype) - 1
    v = lax.select(k == 0, x, v) if shift else v
    u = v + 2
    (above, *ps), (below, *qs) = (coefficients[::-1] for coefficients in _pade())
    power, v_squared = u * u, v * v
    for p, q in zip(ps, qs, strict=True):
        above, below = above * v_squared + p * power, below * v_squared + q * power
        power = power * (u * u)
    below = below * u
    above = above * v + k.astype(jnp.int32).astype(x.dtype) * math.log(2) * below
    others = lax.select(whole == 0, lax.full_like(x, -np.inf), lax.full_like(x, np.nan))
    above = lax.select(whole > 0, lax.select(whole < np.inf, above, whole), others)
    # Ending in a division, it is not repeated for each of its readers.
    return above / below


def _logarithm(plain: Any, shift: int) -> Primitive:
    def on_cpu(x: Array) -> Array:
        is_wide = x.size >= LANES and x.dtype == jnp.float64
        return _by_arithmetic(x, shift) if is_wide else plain(x)

    primitive = Primitive(f"wide_{plain.__name__}")
    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda x: x)
    ad.defjvp(primitive, lambda change, x: change / (x + shift if shift else x))
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
    return primitive


_WIDE = {lax.log_p: _logarithm(lax.log, 0), lax.log1p_p: _logarithm(lax.log1p, 1)}


def log(x: Array) -> Array:
    return _WIDE[lax.log_p].bind(x)


def is_logarithm(equation: Any) -> bool:
    return equation.primitive in _WIDE and equation.outvars[0].aval.dtype == jnp.float64


def apply_widely(equation: Any, operands: list[Any]) -> list[Any]:
    if is_logarithm(equation):
        return [_WIDE[equation.primitive].bind(*operands)]
    return jaxprs.apply(equation, operands)
