"""Reading and running jaxprs, in ways that hold across releases of JAX."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, Var, get_opaque_trace_state

_unstaged: Any = None
_NOTHING = np.zeros(0, np.int8)
_JAX, _OURS = (str(folder) for folder in (Path(jax.__file__).parent, Path(__file__).parents[1]))

# The parameters that hold each one's programs.
CONTROL_FLOW = {"scan": ["jaxpr"], "while": ["cond_jaxpr", "body_jaxpr"], "cond": ["branches"]}


class Program(NamedTuple):
    """Equations with their ends. Unlike a jaxpr, it is ours to cut and join."""

    inputs: Sequence[Any]
    equations: Sequence[Any]
    outputs: Sequence[Any]


def is_literal(atom: Any) -> bool:
    return isinstance(atom, Literal)


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def opened(jaxpr: Any) -> tuple[Program, list[Any]]:
    """A program whose first inputs are the jaxpr's constants, and their values."""
    program = Program([*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)
    return program, list(getattr(jaxpr, "consts", ()))


def apply(equation: Any, operands: list[Any]) -> list[Any]:
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def evaluate(
    program: Program, values: Sequence[Any], apply: Callable[[Any, list[Any]], Any] = apply
) -> list[Any]:
    known = dict(zip(program.inputs, values, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in program.equations:
        known.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(program.outputs)


def variables(atoms: Any) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def cut(equations: Sequence[Any], inputs: Sequence[Var], outputs: Sequence[Any]) -> Program:
    """The equations that `outputs` need, given `inputs`, and those with effects that can run."""
    given, runnable = set(inputs), []
    available = set(given)
    for equation in equations:
        if available.issuperset(variables(equation.invars)):
            runnable.append(equation)
            available.update(equation.outvars)
    needed, live = set(variables(outputs)), []
    for equation in reversed(runnable):
        if equation.effects or any(v in needed and v not in given for v in equation.outvars):
            live.append(equation)
            needed.update(variables(equation.invars))
    return Program(list(inputs), live[::-1], list(outputs))


def rebuilt(jaxpr: Any, program: Program) -> Any:
    """The jaxpr, with these equations and outputs."""
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    new = inner.replace(eqns=program.equations, outvars=program.outputs)
    return new if inner is jaxpr else jaxpr.replace(jaxpr=new)


def author(jaxpr: Any) -> str:
    """Who wrote the function that was traced: "jax", "bellmanjax" or the "user"."""
    path = jaxpr.debug_info.func_filename or ""
    folders = {"jax": _JAX, "bellmanjax": _OURS}
    return next(
        (name for name, at in folders.items() if path.startswith((f"{at}/", f"{at}\\"))), "user"
    )


def scan_operands(equation: Any, operands: list[Any]) -> tuple[list[Any], ...]:
    """A scan's constants, carry and rows."""
    if "ft_in" in equation.params:
        return tuple(map(list, equation.params["ft_in"].update(operands).unpack()))
    first = equation.params["num_consts"]
    second = first + equation.params["num_carry"]
    return operands[:first], operands[first:second], operands[second:]


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_staged(*values: Any) -> bool:
    """Whether the caller is being traced. Under `jit` even a new array is."""
    global _unstaged
    # The probe is slow beside a warm call, and its answer depends on the current trace alone.
    if (state := get_opaque_trace_state()) != _unstaged:
        if is_traced(jax.device_put(_NOTHING)):
            return True
        _unstaged = state
    return is_traced(values)
