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

from bellmanjax._tracing.rewrites import rewrite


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
    fixed, moving, varying = _split(program.eqns, program.invars)
    used = [variable for equation in moving for variable in equation.invars] + list(program.outvars)
    shared = list(dict.fromkeys(v for v in _variables(used) if v not in varying))
    prologue = _subprogram(program, list(program.constvars), fixed, shared)
    constants = [jnp.asarray(value) for value in eval_jaxpr(prologue, [], *closed.consts)]
    body = _subprogram(program, shared + list(program.invars), moving, list(program.outvars))
    return Staged(constants, body, jax.tree.structure(shapes))


def stage_density(function: Callable[[Array], Array], example: Array) -> Staged:
    """`stage` for a function that is about to be differentiated several times."""
    staged = stage(function, example)
    program, equations = staged.program, rewrite(staged.program.eqns)
    better = _subprogram(program, list(program.invars), equations, list(program.outvars))
    return Staged(staged.constants, better, staged.output)


def extract_log_gammas(body: Staged, row_leaves: int) -> tuple[Staged, Staged]:
    """Split off each log-gamma that depends only on the last `row_leaves` arguments.

    The first result maps those arguments to the list of their operands. The second is `body`,
    taking the list of their values as one more argument.
    """
    program = body.program
    inputs, count = list(program.invars), len(body.constants)
    known, _, _ = _split(program.eqns, inputs[count:-row_leaves])
    found = [equation for equation in known if equation.primitive is lax.lgamma_p]
    operands, values = [e.invars[0] for e in found], [e.outvars[0] for e in found]
    before = _subprogram(program, inputs[:count] + inputs[-row_leaves:], known, operands)
    rest = [equation for equation in program.eqns if not any(equation is e for e in found)]
    after = _subprogram(program, inputs + values, rest, list(program.outvars))
    listed = jax.tree.structure([0] * len(values))
    return Staged(body.constants, before, listed), Staged(body.constants, after, body.output)


def _split(equations: Any, sources: Any) -> tuple[list[Any], list[Any], set[Var]]:
    """The equations that do not depend on `sources`, those that do, and the latter's variables."""
    varying, fixed, moving = set(sources), [], []
    for equation in equations:
        if equation.effects or varying.intersection(_variables(equation.invars)):
            moving.append(equation)
            varying.update(equation.outvars)
        else:
            fixed.append(equation)
    return fixed, moving, varying


def _variables(atoms: Any) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def _subprogram(program: Any, inputs: list[Var], equations: list[Any], outputs: list[Any]) -> Any:
    needed, live = set(_variables(outputs)), []
    for equation in reversed(equations):
        if equation.effects or needed.intersection(equation.outvars):
            live.append(equation)
            needed.update(_variables(equation.invars))
    equations = live[::-1]
    effects = set().union(*(equation.effects for equation in equations))
    unnamed = program.debug_info.with_unknown_names()
    return type(program)([], inputs, outputs, equations, effects, unnamed)
