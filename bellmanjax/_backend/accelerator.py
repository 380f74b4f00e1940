"""Steps without branches, for accelerators.

XLA returns to the host for each test of a `while` or a `cond` that depends on the data. So code
that is marked here is lowered twice. The first copy skips every fallback and gives every loop a
fixed number of turns. One test then decides whether the code must run again as it was written.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Bool

from bellmanjax._backend import jaxprs
from bellmanjax._backend.rules import anywhere, lower_off_cpu, with_rule

# Set to 1, before a verb is first called, to take the accelerators' path on a CPU.
SWITCH = "BELLMANJAX_ACCELERATOR"
_MARK = "branch_free"
_TURNS = 10
_CALLS = {"jit": "jaxpr", "with_rule": "program", "remat2": "jaxpr", "checkpoint": "jaxpr"}


def _is_forced() -> bool:
    return os.environ.get(SWITCH) == "1"


def is_accelerator(device: Any) -> bool:
    return _is_forced() or device.platform != "cpu"


def by_platform(cpu: Callable[[], Any], elsewhere: Callable[[], Any]) -> Any:
    return elsewhere() if _is_forced() else lax.platform_dependent(cpu=cpu, default=elsewhere)


def _hopefully(jaxpr: Any, *operands: Any) -> tuple[list[Any], Bool[Array, ""]]:
    """The results along the usual path, and whether the code would have left it."""
    strays = [jnp.zeros((), bool)]

    def apply(equation: Any, values: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            results, strayed = _hopefully(params[_CALLS[name]], *values)
        elif name == "cond" and (platforms := params.get("branches_platforms")):
            chosen = params["branches"][0 if _is_forced() else platforms.index(None)]
            results, strayed = _hopefully(chosen, *values[1:])
        elif name == "cond" and not params["branches"][0].eqns:
            results, strayed = jaxpr_as_fun(params["branches"][0])(*values[1:]), values[0] != 0
        elif name == "while":
            results, strayed = _fixed_turns(params, values)
        elif name == "scan":
            results, strayed = _scan(equation, values)
        else:
            return jaxprs.apply(equation, values)
        strays.append(strayed)
        return results

    program, closed = jaxprs.opened(jaxpr)
    results = jaxprs.evaluate(program, [*closed, *operands], apply)
    return results, functools.reduce(jnp.logical_or, strays)


def _fixed_turns(params: Any, values: list[Any]) -> tuple[list[Any], Bool[Array, ""]]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carry: list[Any]) -> Array:
        return jaxpr_as_fun(params["cond_jaxpr"])(*values[:first], *carry)[0]

    def turn(carry: list[Any], _: None) -> tuple[list[Any], Array]:
        new, strayed = _hopefully(params["body_jaxpr"], *values[first:second], *carry)
        # Under vmap there is a flag for each member.
        flags = going(carry)
        spread = lambda x: flags.reshape(flags.shape + (1,) * (jnp.ndim(x) - flags.ndim))  # noqa: E731
        pairs = zip(new, carry, strict=True)
        return [jnp.where(spread(a), a, b) for a, b in pairs], strayed & jnp.any(flags)

    last, strays = lax.scan(turn, list(values[second:]), length=_TURNS)
    return last, jnp.any(strays) | jnp.any(going(last))


def _scan(equation: Any, values: list[Any]) -> tuple[list[Any], Bool[Array, ""]]:
    constants, start, rows = jaxprs.scan_operands(equation, values)

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
        results, strayed = _hopefully(equation.params["jaxpr"], *constants, *carry, *row)
        return results[: len(carry)], (results[len(carry) :], strayed)

    options = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
    last, (stacked, strays) = lax.scan(turn, start, rows, **options)
    return [*last, *stacked], jnp.any(strays)


def _checked(*leaves: Any, program: Any, **_: Any) -> list[Any]:
    usual, strayed = _hopefully(program, *leaves)
    return lax.cond(anywhere(strayed), lambda: jaxpr_as_fun(program)(*leaves), lambda: usual)


lower_off_cpu(_MARK, _checked)


def branch_free(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, marked. It may close over no traced value.

    Its derivatives keep only the marks inside it.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    leaves, plain = jax.tree.leaves(arguments), jaxpr_as_fun(program)

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        return eqx.filter_jvp(plain, tuple(primals), tuple(tangents))

    def checked(*leaves: Any) -> list[Any]:
        return _checked(*leaves, program=program)

    if program.effects:
        results = plain(*leaves)
    else:
        marked = jax.make_jaxpr(checked)(*leaves) if _is_forced() else program
        results = with_rule(leaves, marked, rule, _MARK)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
