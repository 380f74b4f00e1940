"""Swaps in a traced density for equal operations whose derivatives are cheaper or safer."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Var

from bellmanjax._numerics.gamma import log_gamma


def _is_xlogy(equation: Any) -> bool:
    inner = equation.params.get("call_jaxpr")
    source = "" if inner is None else str(inner.jaxpr.debug_info.func_src_info)
    return source.startswith("xlogy ") and "scipy" in source


def _replaced(equation: Any, operation: Callable[..., Any], *operands: Any) -> Any:
    (model,) = jax.make_jaxpr(operation)(*(operand.aval for operand in operands)).jaxpr.eqns
    return model.replace(invars=list(operands), outvars=equation.outvars)


def rewrite(equations: list[Any]) -> list[Any]:
    """Cancel `log(exp(x))`, and use our log-gamma.

    Log links are full of the former, whose derivatives divide `exp(x)` by itself: slow, and NaN
    once that overflows or underflows.
    """
    exponents = {e.outvars[0]: e.invars[0] for e in equations if e.primitive is lax.exp_p}

    def rewritten(equation: Any) -> Any:
        if equation.primitive is lax.lgamma_p:
            return _replaced(equation, log_gamma, *equation.invars)
        *others, last = equation.invars or [None]
        exponent = exponents.get(last) if isinstance(last, Var) else None
        if exponent is not None and equation.primitive is lax.log_p:
            return equation.replace(primitive=lax.copy_p, invars=[exponent], params={})
        if exponent is not None and _is_xlogy(equation):
            return _replaced(equation, lax.mul, *others, exponent)
        return equation

    return [rewritten(equation) for equation in equations]
