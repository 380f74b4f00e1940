"""Make `jax.custom_jvp` and `jax.custom_vjp` functions obey their rules at every order.

Reverse mode through `lax.scan` inlines a `jax.custom_jvp`, so a Hessian would differentiate its
body and be silently wrong. Each such call is therefore bound to our own primitive, `with_rule`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from bellmanjax._backend import jaxprs
from bellmanjax._backend.rules import with_rule

CUSTOM = {"custom_jvp_call": "jax.custom_jvp", "custom_vjp_call": "jax.custom_vjp"}
_REMEDIES = {
    "jax.custom_jvp": "Pass it everything that varies as an argument, instead of closing over it.",
    "jax.custom_vjp": (
        "The filter needs forward derivatives, so the backward rule must be linear in its "
        "cotangent and close over nothing that varies. Or write it as a jax.custom_jvp."
    ),
}


def _refusal(equation: Any) -> TypeError:
    """The error to raise for a custom rule that cannot be differentiated here."""
    kind, name = CUSTOM[equation.primitive.name], equation.params["call_jaxpr"].debug_info.func_name
    return TypeError(f"The {kind} function {name} cannot be differentiated here. {_REMEDIES[kind]}")


def is_jaxs_own(equation: Any) -> bool:
    """Whether JAX wrote both function and rule. A user may give one of its functions a new rule."""
    body, rule = equation.params["call_jaxpr"], equation.params.get("jvp_jaxpr_fun")
    written_in = getattr(getattr(rule, "debug_info", None), "func_filename", None)
    return jaxprs.author(body) == "jax" and written_in == body.debug_info.func_filename


def _floats(atoms: Any, first: int = 0) -> list[int]:
    return [i for i, atom in enumerate(atoms) if jaxprs.is_float(atom) and i >= first]


def derivative(equation: Any) -> Any:
    """The rule as a jaxpr, from the operands and the float arguments' tangents to the results'.

    It computes dx ↦ J dx, for the Jacobian J. A `custom_vjp` gives only the linear map v ↦ Jᵀ v,
    whose transpose is the map that we need.
    """
    moving = _floats(equation.invars, equation.params["num_consts"])
    moved = _floats(equation.outvars)

    def tangents_of(operands: list[Any], tangents: list[Any]) -> list[Any]:
        def call(arguments: list[Any]) -> list[Any]:
            given = dict(zip(moving, arguments, strict=True))
            results = jaxprs.apply(equation, [given.get(i, x) for i, x in enumerate(operands)])
            return [results[i] for i in moved]

        arguments = [operands[i] for i in moving]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (arguments,), (tangents,))[1]
        results, pull_back = jax.vjp(call, arguments)
        return jax.linear_transpose(pull_back, results)((tangents,))[0]

    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    try:
        jaxpr = jax.make_jaxpr(tangents_of)(shapes, [shapes[i] for i in moving])
    except Exception as error:  # JAX has no one error for a rule that it cannot follow.
        raise _refusal(equation) from error
    if jaxprs.is_traced(jaxpr.consts):
        raise _refusal(equation)
    return jaxpr


def by_its_rule(equation: Any, operands: list[Any], run: Callable[..., list[Any]]) -> list[Any]:
    """Apply a custom-rule equation through `with_rule`, with `derivative` as its rule.

    The rule gets its value from the same primitive. `run(jaxpr, *operands)` evaluates its tangents,
    and treats any custom rule inside them in this way too, so every order obeys the rules.
    """
    body, closed_over = equation.params["call_jaxpr"], equation.params["num_consts"]
    rule_jaxpr = functools.cache(lambda: derivative(equation))

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        if any(tangent is not None for tangent in tangents[:closed_over]):
            raise _refusal(equation)
        moving = _floats(equation.invars, closed_over)
        given = [jnp.zeros_like(primals[i]) if tangents[i] is None else tangents[i] for i in moving]
        changes = dict(
            zip(_floats(equation.outvars), run(rule_jaxpr(), *primals, *given), strict=True)
        )
        return call(primals), [changes.get(i) for i in range(len(equation.outvars))]

    def call(values: list[Any]) -> list[Any]:
        name = f"{'jax' if is_jaxs_own(equation) else 'user'}.{body.debug_info.func_name}"
        return with_rule(values, body, rule, name)

    return call(operands)
