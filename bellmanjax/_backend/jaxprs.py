"""Reading and running jaxprs, which are JAX's traced programs.

The library reads them to prove what form a density has, and to move work out of loops. JAX does
not promise that their primitives and parameters stay as they are. So every reader asks `name_of`
what an equation does, and leaves one that has no name as it is. A new release of JAX can then cost
a proof or a shortcut, but cannot change a result.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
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

# The parameters whose meaning the readers allow for.
_KNOWN_PARAMETERS = {
    *("y", "dtype", "new_dtype", "out_dtype", "weak_type", "rounding_method", "sharding"),
    *("shape", "broadcast_dimensions", "new_sizes", "dimension", "dimensions", "permutation"),
    *("axes", "axis", "reps", "sizes", "padding_config", "reverse", "out_sharding"),
    *("start_indices", "limit_indices", "strides", "slice_sizes", "dimension_numbers", "mode"),
    *("unique_indices", "indices_are_sorted", "fill_value", "update_jaxpr", "update_consts"),
    *("precision", "preferred_element_type", "const_lengths", "jaxprs", "left_side", "lower"),
    *("transpose_a", "conjugate_a", "unit_diagonal", "name", "program", "rule", "call"),
    *("jaxpr", "in_shardings", "out_shardings", "in_layouts", "out_layouts", "donated_invars"),
    *("ctx_mesh", "keep_unused", "inline", "in_tree", "out_tree", "num_consts", "call_jaxpr"),
    *("jvp_jaxpr_fun", "symbolic_zeros", "prevent_cse", "differentiated", "policy"),
    *("length", "unroll", "num_carry", "linear", "ft_in", "ft_out", "branches"),
    *("branches_platforms", "cond_jaxpr", "body_jaxpr", "cond_nconsts", "body_nconsts"),
}
_PROTOTYPES = ("jax_scan3", "jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3")
_RESHAPES = ("reshape", "squeeze", "broadcast_in_dim", "transpose", "copy")


class Program(NamedTuple):
    """Equations with their ends. Unlike a jaxpr, it is ours to cut and join."""

    inputs: Sequence[Any]
    equations: Sequence[Any]
    outputs: Sequence[Any]


def name_of(equation: Any) -> str:
    """The name of an equation's primitive, or "" if it sets a parameter that we do not know."""
    params = equation.params
    # With its dimensions out of order, a broadcast is a transpose too.
    if (order := params.get("broadcast_dimensions")) and list(order) != sorted(order):
        return ""
    for key in params.keys() - _KNOWN_PARAMETERS:
        # JAX gives a new parameter one of these defaults, which keeps the old meaning.
        if not any(params[key] is unset for unset in (None, False, ())):
            return ""
    return equation.primitive.name


def only_reshapes(equation: Any) -> bool:
    """Whether the result holds the elements of the operand, each once and in the same order."""
    name, params = name_of(equation), equation.params
    if name not in _RESHAPES or equation.invars[0].aval.size != equation.outvars[0].aval.size:
        return False
    shape = equation.invars[0].aval.shape
    if name == "broadcast_in_dim":
        order = [k for k, n in zip(params["broadcast_dimensions"], shape, strict=True) if n > 1]
    else:
        order = [
            k for k in params.get("permutation") or params.get("dimensions") or () if shape[k] > 1
        ]
    return order == sorted(order)


@contextlib.contextmanager
def without_prototypes() -> Iterator[None]:
    """Trace with the settled `scan`, `remat` and custom rules, whatever the user has switched on.

    JAX 0.12 has prototypes of their successors behind flags. Its new `scan` ignores `reverse`,
    which would silently break every smoother, and has no rule for `vmap` or `grad`.
    """
    with contextlib.ExitStack() as stack:
        for flag in _PROTOTYPES:
            if getattr(jax.config, flag, False):
                # `jax.config.update` would switch it off for other threads too.
                stack.enter_context(jax.config._value_holders[flag](False))  # type: ignore[operator]
        yield


def is_literal(atom: Any) -> bool:
    return isinstance(atom, Literal)


def is_float(atom: Any) -> bool:
    return bool(jax.dtypes.issubdtype(atom.aval.dtype, np.inexact))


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


def dependents(
    equations: Sequence[Any], sources: Iterable[Any], passes: Callable[[Any], bool] | None = None
) -> set[Var]:
    """The `sources` and all that is computed from them, by equations that `passes` allows."""
    found = set(sources)
    for equation in equations:
        if reads(equation, found) and (passes is None or passes(equation)):
            found.update(equation.outvars)
    return found


def reads(equation: Any, sources: set[Var]) -> bool:
    return not sources.isdisjoint(variables(equation.invars))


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
