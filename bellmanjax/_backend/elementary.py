"""A logarithm, a sine and a cosine that XLA can vectorise on a CPU.

XLA calls the C library for each double, which keeps the whole loop around the call out of the
vector units. Ours are plain arithmetic. With x = m 2^k and m in [√½, √2),

    log x = k log 2 + 2 atanh(s),    s = (m - 1) / (m + 1),

and atanh(s) / s is a ratio of polynomials in s², from its continued fraction. All terms are put
over one denominator, since XLA computes a quotient once however many operations read it.

A sine is ±sin(x - kπ) for the nearest whole k, by its Taylor series. The sign is a divisor, for the
same reason.
"""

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
from bellmanjax._backend.cpu import LANES, computed_once

_HALF_ROOT = int(np.float64(math.sqrt(0.5)).view(np.int64))
_FRACTION_BITS = 52
# π in three parts, of which the first two have exact products with any k below 2²⁶.
_PI = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)


@functools.cache
def _pade() -> tuple[list[Any], list[Any]]:
    """`2 atanh(s) / s` as a ratio of quartics in s². Its error is under 1e-18 for |s| < 0.172."""
    z = np.polynomial.Polynomial([0, 1])
    above, below = z**0, 17 * z**0
    for k in range(8, 0, -1):
        above, below = below, (2 * k - 1) * below - k**2 * z * above
    return (2 * above.coef / below.coef[0]).tolist(), (below.coef / below.coef[0]).tolist()


def _log(x: Array, shift: int) -> Array:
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
    return above / below


def _sine(x: Array, shift: float) -> Array:
    """The sine of `x + shift π`. Far out it errs as much as the rounding of `x` does."""
    turns = lax.round(x * (1 / math.pi) + shift, lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = functools.reduce(lambda rest, part: rest - (turns - shift) * part, _PI, x)
    rest = lax.clamp(lax.full_like(x, -2), rest, lax.full_like(x, 2))
    terms = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1)]
    series = functools.reduce(lambda total, term: total * (rest * rest) + term, terms)
    return rest * series / (1 - 2 * (turns - 2 * lax.floor(turns / 2)))


def _primitive(plain: Any, wide: Any, slope: Any, is_copied: bool = False) -> Primitive:
    """A primitive with the derivative `slope`, which lowers to `wide` where that pays.

    It has the name of the `plain` one, so that proofs about that hold for it. Where XLA would
    copy the plain one into each reader, `is_copied` prevents that.
    """

    def on_cpu(x: Array) -> Array:
        if x.size >= LANES and x.dtype == jnp.float64:
            return wide(x)
        return computed_once(plain(x)) if is_copied else plain(x)

    primitive = Primitive(plain.__name__)
    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda x: x)
    ad.defjvp(primitive, slope)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
    return primitive


_log_p = _primitive(lax.log, lambda x: _log(x, 0), lambda change, x: change / x)
_log1p_p = _primitive(lax.log1p, lambda x: _log(x, 1), lambda change, x: change / (x + 1))
_sin_p: Primitive = _primitive(
    lax.sin, lambda x: _sine(x, 0), lambda change, x: change * _cos_p.bind(x), True
)
_cos_p: Primitive = _primitive(
    lax.cos, lambda x: _sine(x, 0.5), lambda change, x: change * -_sin_p.bind(x), True
)
_WIDE = {lax.log_p: _log_p, lax.log1p_p: _log1p_p, lax.sin_p: _sin_p, lax.cos_p: _cos_p}
log = _log_p.bind


def has_wide_form(equation: Any) -> bool:
    is_known = equation.primitive in _WIDE and bool(jaxprs.name_of(equation))
    return is_known and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)


def apply_widely(equation: Any, operands: list[Any]) -> list[Any]:
    """`jaxprs.apply`, with our functions in place of JAX's."""
    if has_wide_form(equation):
        return [_WIDE[equation.primitive].bind(*operands)]
    return jaxprs.apply(equation, operands)
