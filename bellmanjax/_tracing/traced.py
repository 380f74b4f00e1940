"""A function as what it computes: its jaxpr, with the floats and arrays lifted out.

Two functions that differ only in those numbers share compiled code, however they reach them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax

from bellmanjax._backend import jaxprs
from bellmanjax._backend.elementary import apply_widely
from bellmanjax._backend.jaxprs import Program, name_of, without_prototypes
from bellmanjax._backend.modules import Private
from bellmanjax._tracing.custom import CUSTOM, by_its_rule
from bellmanjax._tracing.keys import Keyed, program_key, rule_keys, value_key
from bellmanjax._tracing.rewrites import PairedGammas

# For each primitive whose inner programs `_apply` runs itself, the parameters that hold them.
_BODIES = {
    "jit": ["jaxpr"],
    "remat2": ["jaxpr"],
    "checkpoint": ["jaxpr"],
    "closed_call": ["call_jaxpr"],
    **jaxprs.CONTROL_FLOW,
}


@dataclasses.dataclass(eq=False)
class _Slot:
    """Stands in an equation for a literal that was lifted out."""

    aval: Any


class Traced(Private):
    """A function's program and its lifted numbers, callable on the shapes it was traced for."""

    constants: list[Any]
    code: Keyed = eqx.field(static=True)
    output: Any = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        program, leaves = self.code.value, jax.tree.leaves(arguments)
        values = map(_as_input, leaves, program.inputs[len(self.constants) :])
        apply: Any = _apply
        if sum(equation.primitive is lax.lgamma_p for equation in program.equations) > 1:
            apply = PairedGammas(program, program.inputs[len(self.constants) :], _apply)
        results = jaxprs.evaluate(program, [*self.constants, *values], apply)
        return jax.tree.unflatten(self.output, results)

    @property
    def shapes(self) -> Any:
        """The result, as shapes and types."""
        return jax.tree.unflatten(self.output, [atom.aval for atom in self.code.value.outputs])

    @property
    def argument_shapes(self) -> list[tuple[int, ...]]:
        return [variable.aval.shape for variable in self.code.value.inputs[len(self.constants) :]]

    @property
    def fingerprint(self) -> Any:
        """A key that is equal only for the same computation on the same numbers."""
        return self.code.key, self.output, value_key(self.constants, [])


def _as_input(value: Any, variable: Any) -> Any:
    found, wanted = jax.typeof(value), variable.aval
    assert found.shape == wanted.shape, f"traced for {wanted}, but called with {found}"
    return value if found.dtype == wanted.dtype else lax.convert_element_type(value, wanted.dtype)


def trace(function: Callable[..., Any], *examples: Any, axes: Any = None) -> Traced:
    """Trace `function` afresh, for arguments shaped like `examples`, under these named `axes`."""
    trees = []

    # JAX caches traces by function, so a new wrapper forces a new trace.
    def flat(*arguments: Any) -> list[Any]:
        leaves, tree = jax.tree.flatten(function(*arguments))
        trees.append(tree)
        return leaves

    customs: list[Any] = []
    with without_prototypes():
        program, constants = _lift(jax.make_jaxpr(flat, axis_env=axes)(*examples))
        key = program_key(program, customs), rule_keys(customs)
    return Traced(constants, Keyed(program, key), trees[0])


def _lift(jaxpr: Any) -> tuple[Program, list[Any]]:
    """A program whose first inputs are all its floats and arrays, and their values."""
    program, closed = jaxprs.opened(jaxpr)
    slots, values = [], []

    def slot(aval: Any, value: Any) -> _Slot:
        slots.append(_Slot(aval))
        values.append(value)
        return slots[-1]

    def lifted(atom: Any) -> Any:
        if not jaxprs.is_literal(atom) or not (atom.aval.shape or jaxprs.is_float(atom)):
            return atom
        return slot(atom.aval, np.asarray(atom.val, atom.aval.dtype))

    def lifted_body(body: Any) -> Any:
        if isinstance(body, tuple):
            return tuple(map(lifted_body, body))
        inner, own = _lift(body)
        extra.extend(slot(variable.aval, x) for variable, x in zip(inner.inputs, own, strict=False))
        return _Body(inner, len(own))

    equations = []
    for equation in program.equations:
        name, params, extra = name_of(equation), equation.params, list[_Slot]()
        # JAX's own functions hold no number of the user's, so nothing is lifted from them.
        if name in _BODIES and (name != "jit" or jaxprs.author(params["jaxpr"]) == "user"):
            params = params | {key: lifted_body(params[key]) for key in _BODIES[name]}
        # The exponent of a square stays a literal, so that the proofs can see a quadratic.
        kept = equation.invars[1:] if is_square(equation) else []
        operands = map(lifted, equation.invars[: len(equation.invars) - len(kept)])
        equations.append(equation.replace(invars=[*extra, *operands, *kept], params=params))
    outputs = [lifted(atom) for atom in program.outputs]
    return Program([*slots, *program.inputs], equations, outputs), [*values, *closed]


def is_square(equation: Any) -> bool:
    """Whether the equation is `x ** 2.0`."""
    power: Any = equation.invars[1] if name_of(equation) == "pow" else None
    return jaxprs.is_literal(power) and not power.aval.shape and bool(power.val == 2)


class _Body(NamedTuple):
    """An inner program, and how many of its equation's first operands are its lifted numbers."""

    program: Program
    lifted: int


def _run(program: Program, values: list[Any]) -> list[Any]:
    return jaxprs.evaluate(program, values, _apply)


def _run_jaxpr(jaxpr: Any, *operands: Any) -> list[Any]:
    return _run_body(*jaxprs.opened(jaxpr), *operands)


def _run_body(program: Program, numbers: list[Any], *operands: Any) -> list[Any]:
    return _run(program, [*numbers, *operands])


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    """Apply an equation. Calls are inlined, to show their structure and keep their custom rules."""
    if equation.primitive.name in CUSTOM:
        return by_its_rule(equation, operands, _run_jaxpr)
    name, params = name_of(equation), equation.params
    is_verb = (
        name == "jit"
        and jaxprs.is_jaxpr(params["jaxpr"])
        and (jaxprs.author(params["jaxpr"]) == "bellmanjax")
    )
    if name not in _BODIES or is_verb:
        return apply_widely(equation, operands)
    bodies: list[Callable[..., Any]] = []
    for body in params["branches"] if name == "cond" else map(params.get, _BODIES[name]):
        if isinstance(body, _Body):
            numbers, operands = operands[: body.lifted], operands[body.lifted :]
            bodies.append(functools.partial(_run_body, body.program, numbers))
        else:
            bodies.append(functools.partial(_run_jaxpr, body))
    is_call = name not in jaxprs.CONTROL_FLOW
    return bodies[0](*operands) if is_call else _control(equation, bodies, operands)


def _control(equation: Any, bodies: list[Callable[..., Any]], operands: list[Any]) -> list[Any]:
    """Rebuild a `cond`, `while` or `scan` equation around these Python functions as its bodies."""
    name, params = name_of(equation), equation.params
    if name == "cond":
        return lax.switch(operands[0], bodies, *operands[1:])
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: bodies[0](*operands[:first], *carry)[0],
            lambda carry: bodies[1](*operands[first:second], *carry),
            operands[second:],
        )
    constants, start, rows = jaxprs.scan_operands(equation, operands)

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = bodies[0](*constants, *carry, *row)
        return results[: len(carry)], results[len(carry) :]

    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(step, start, rows, **options)
    return [*last, *stacked]
