"""Trace a function once, and compute now whatever does not depend on its argument.

The result is a pytree, so values that the function closed over can be differentiated through
custom rules, and loops that call it repeat only the work that changes.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import Var
from jaxtyping import Array, Bool


class Staged(eqx.Module):
    constants: list[Array]
    program: Any = eqx.field(static=True)
    output: Any = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        results = eval_jaxpr(self.program, [], *self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.output, results)

    def gated(self, active: Bool[Array, ""]) -> "Staged":
        """Block derivatives unless `active`, so that a NaN in an unused result cannot spread."""
        constants = [gate(active, constant) for constant in self.constants]
        return Staged(constants, self.program, self.output)


def gate(active: Bool[Array, ""], value: Array) -> Array:
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return value
    return jnp.where(active, value, lax.stop_gradient(value))


def stage(function: Callable[..., Any], *examples: Any) -> Staged:
    """Stage `function` for arguments shaped like `examples`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    program = closed.jaxpr
    varying = set(program.invars)
    fixed, moving = [], []
    for equation in program.eqns:
        if equation.effects or varying.intersection(_variables(equation.invars)):
            moving.append(equation)
            varying.update(equation.outvars)
        else:
            fixed.append(equation)
    used = [variable for equation in moving for variable in equation.invars] + list(program.outvars)
    shared = list(dict.fromkeys(v for v in _variables(used) if v not in varying))
    prologue = _subprogram(program, list(program.constvars), fixed, shared)
    constants = [jnp.asarray(value) for value in eval_jaxpr(prologue, [], *closed.consts)]
    body = _subprogram(program, shared + list(program.invars), moving, list(program.outvars))
    return Staged(constants, body, jax.tree.structure(shapes))


def _variables(atoms: Any) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def _subprogram(program: Any, inputs: list[Var], equations: list[Any], outputs: list[Any]) -> Any:
    effects = set().union(*(equation.effects for equation in equations))
    unnamed = program.debug_info.with_unknown_names()
    return type(program)([], inputs, outputs, equations, effects, unnamed)


# Each element of the output depends on the same element of the inputs only.
_ELEMENTWISE = frozenset(
    """abs add add_any and atan convert_element_type copy cos cosh digamma div eq erf erfc exp expm1
    ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow rsqrt
    select_n sign sin sinh sqrt square stop_gradient sub tan tanh""".split()
)


def is_separable(function: Staged) -> bool:
    """Whether a function of a vector is plainly a sum of terms in one element each."""
    kinds = _propagate(function.program, [None] * len(function.constants) + ["terms"])
    return kinds is not None and kinds[0] in ("sum", None)


def _propagate(program: Any, inputs: list[str | None]) -> list[str | None] | None:
    """Follow which values are element-wise "terms" or a "sum" of them; None if that breaks."""
    kinds = dict(zip(program.invars, inputs, strict=True))

    def read(atoms: Any) -> list[str | None]:
        return [kinds.get(atom) if isinstance(atom, Var) else None for atom in atoms]

    for equation in program.eqns:
        found, name = read(equation.invars), equation.primitive.name
        present = set(found) - {None}
        if not present:
            continue
        results: list[str | None] | None = None
        if name in ("jit", "pjit", "custom_jvp_call"):
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            results = _propagate(inner.jaxpr, found)
        elif present == {"terms"} and name in _ELEMENTWISE:
            results = ["terms"]
        elif present == {"terms"} and name == "reduce_sum":
            results = ["sum"]
        elif present == {"sum"} and _is_linear(name, found):
            results = ["sum"]
        if results is None:
            return None
        kinds.update(zip(equation.outvars, results, strict=True))
    return read(program.outvars)


def _is_linear(name: str, operands: list[str | None]) -> bool:
    if name in ("mul", "div"):
        return operands[1] is None or (name == "mul" and operands[0] is None)
    return name in ("add", "sub", "neg", "select_n", "reduce_sum", "convert_element_type")
