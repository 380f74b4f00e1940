"""Rewrite a log density so that its derivatives are cheaper and safer.

    log(c exp(x)ᵏ)              becomes  log c + k x
    lgamma                      becomes  our `log_gamma`
    a small triangular solve    becomes  a product with the inverse

A rewrite must never change the density's value beyond rounding, even where `exp` overflows.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bellmanjax._backend import jaxprs
from bellmanjax._backend.cpu import SMALL
from bellmanjax._backend.elementary import apply_widely, has_wide_form
from bellmanjax._backend.jaxprs import Program, name_of
from bellmanjax._backend.rules import with_value
from bellmanjax._numerics.gamma import log_gamma
from bellmanjax._numerics.special import log_gamma_ratio

# The power to which each operation raises its operands.
_DEGREES = {"mul": (1, 1), "div": (1, -1), "square": (2,), "sqrt": (0.5,), "rsqrt": (-0.5,)}


def _times_log(factor: Array | float, exponent: Array) -> Array:
    """`xlogy(factor, exp(exponent))`, including its infinite value once `exp` under- or overflows.

    In exact arithmetic it is `factor * exponent`, so the derivatives are always that product's.
    """
    limits = np.finfo(exponent.dtype)
    beyond = (exponent < np.log(limits.tiny)) | (exponent > np.log(limits.max))
    # Beyond the range, factor * ±max * max is infinite unless the factor is zero, as in `xlogy`.
    # To test the factor instead would slow a batch by half.
    large = jnp.where(beyond, jnp.where(exponent > 0, limits.max, -limits.max), exponent)
    value = factor * large * jnp.where(beyond, limits.max, 1)
    return with_value(lax.stop_gradient(value), factor * exponent)


def _takes_log(equation: Any) -> bool:
    """Whether it takes a real logarithm. A complex one wraps its angle, so does not undo `exp`."""
    is_log = name_of(equation) == "log" or equation.params.get("name") == "jax.xlogy"
    return is_log and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)


def _is_small_solve(equation: Any) -> bool:
    is_solve = name_of(equation) == "triangular_solve"
    return is_solve and equation.invars[0].aval.shape[-1] <= SMALL


def _solved_by_inverse(equation: Any, matrix: Array, right: Array) -> Array:
    """A triangular solve, as a product with the matrix's inverse.

    Staging moves the inverse of a constant matrix out of the loop, which then calls no LAPACK
    routine and can compile to one CPU kernel.
    """
    eye = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    (inverse,) = jaxprs.apply(equation, [matrix, eye])
    first, second = (inverse, right) if equation.params["left_side"] else (right, inverse)
    return jnp.sum(first[..., None] * second[..., None, :, :], axis=-2)


def can_rewrite(program: Program) -> bool:
    return any(
        name_of(e) == "lgamma" or _is_small_solve(e) or _takes_log(e) or has_wide_form(e)
        for e in program.equations
    )


class _Power(NamedTuple):
    """`factor * exp(degree * x)`, where the factor is a constant or None for one."""

    factor: Array | None
    degree: float
    x: Array

    def log(self) -> Array:
        exponent = self.x if self.degree == 1 else self.degree * self.x
        if self.factor is None:
            return exponent
        # A rate of zero, as without exposure, has no derivative to pass on.
        is_zero = self.factor == 0
        return exponent + jnp.where(is_zero, -np.inf, jnp.log(jnp.where(is_zero, 1, self.factor)))


class Rewriter:
    """Applies the equations of one run of a program, with the rewrites above.

    Log links often give `log(c exp(x) ** k)`, whose derivatives would divide `exp(x)` by itself.
    """

    def __init__(self, constants: Sequence[Any]) -> None:
        self._constants = set(map(id, constants))
        self._powers: dict[int, _Power] = {}

    def _power(self, equation: Any, operands: list[Any]) -> _Power | None:
        """The equation's result as a `_Power`, if it is an `exp`, or scales or raises a power."""
        name, known = name_of(equation), [self._powers.get(id(x)) for x in equation.invars]
        if name == "exp" and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
            return _Power(None, 1, operands[0])
        degrees = _DEGREES.get(name) or (name == "integer_pow" and (equation.params["y"],))
        is_fixed = [jaxprs.is_literal(x) or id(x) in self._constants for x in equation.invars]
        if not degrees or sum(map(bool, known)) != 1 or sum(is_fixed) != len(known) - 1:
            return None
        ((place, own),) = [(j, power) for j, power in enumerate(known) if power]
        one = jnp.ones((), own.x.dtype) if own.factor is None else own.factor
        (factor,) = jaxprs.apply(equation, [*operands[:place], one, *operands[place + 1 :]])
        return _Power(factor, own.degree * degrees[place], own.x)

    def __call__(self, equation: Any, operands: list[Any]) -> list[Any]:
        if _is_small_solve(equation):
            return [_solved_by_inverse(equation, *operands)]
        if name_of(equation) == "lgamma":
            return [log_gamma(*operands)]
        if found := self._power(equation, operands):
            self._powers[id(equation.outvars[0])] = found
        elif _takes_log(equation) and (found := self._powers.get(id(equation.invars[-1]))):
            *factor, power = (jnp.asarray(x, equation.outvars[0].aval.dtype) for x in operands)
            exponent = jnp.broadcast_to(found.log(), power.shape).astype(power.dtype)
            return [_times_log(factor[0] if factor else 1.0, exponent)]
        return apply_widely(equation, operands)


class _WithGamma(NamedTuple):
    """`sign * lgamma(x + shift) + rest`. The shift is kept apart, as rounding could swallow it."""

    sign: int
    x: Any
    shift: Any
    rest: Any


class PairedGammas:
    """Applies a program's equations, and takes a difference of constant log-gammas as one ratio.

    Student's density has such a difference. At 1e13 degrees of freedom it would be all rounding,
    which a fit would then maximise.
    """

    def __init__(self, program: Program, arguments: Sequence[Any], apply: Any) -> None:
        self._varying, self._apply = jaxprs.dependents(program.equations, arguments), apply
        self._forms, self._sums = dict[int, _WithGamma](), dict[int, Any]()

    def __call__(self, equation: Any, operands: list[Any]) -> list[Any]:
        name, forms = name_of(equation), [self._forms.get(id(x)) for x in equation.invars]
        if name not in ("lgamma", "add", "sub") or jaxprs.reads(equation, self._varying):
            return self._apply(equation, operands)
        result, sign = id(equation.outvars[0]), 1 if name == "add" else -1
        if name == "lgamma":
            x, shift = self._sums.get(id(equation.invars[0]), (operands[0], 0))
            self._forms[result] = _WithGamma(1, x, shift, 0)
        elif not any(forms):
            self._sums[result] = operands[0], sign * operands[1]
        else:
            pairs = zip(forms, operands, strict=True)
            left, right = (form or _WithGamma(0, 0, 0, x) for form, x in pairs)
            rest = left.rest + sign * right.rest
            if left.sign == -sign * right.sign:
                gap = right.shift - left.shift + (0 if left.x is right.x else right.x - left.x)
                low = jnp.where(gap >= 0, left.x + left.shift, right.x + right.shift)
                way = jnp.where(gap >= 0, 1, -1).astype(low.dtype)
                return [rest - left.sign * way * log_gamma_ratio(low, way * gap)]
            if not all(forms):
                own = left if left.sign else right
                self._forms[result] = own._replace(sign=left.sign + sign * right.sign, rest=rest)
        return self._apply(equation, operands)
