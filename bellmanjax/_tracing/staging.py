"""Trace a function once, and compute now whatever does not depend on its arguments.

A loop that calls the result repeats only the work that changes, so write steps plainly and let
`stage` hoist the rest. The result is a pytree, so the values that the function closed over can be
differentiated through custom rules.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Var
from jaxtyping import Array, Bool

from bellmanjax._backend import jaxprs
from bellmanjax._backend.jaxprs import Program, name_of
from bellmanjax._backend.modules import Private
from bellmanjax._backend.rules import gate
from bellmanjax._tracing.keys import Keyed
from bellmanjax._tracing.rewrites import Rewriter, can_rewrite
from bellmanjax._tracing.simplify import simplified
from bellmanjax._tracing.structure import merge_repeats, mixture_components


class Staged(Private):
    """A callable program. Its first inputs are `constants`, and `output` is its result's tree."""

    constants: list[Array]
    code: Keyed = eqx.field(static=True)
    output: Any = eqx.field(static=True)

    @property
    def program(self) -> Program:
        return self.code.value

    def __call__(self, *arguments: Any, apply: Any = jaxprs.apply) -> Any:
        values = [*self.constants, *jax.tree.leaves(arguments)]
        results = jaxprs.evaluate(self.program, values, apply)
        return jax.tree.unflatten(self.output, results)

    def gated(self, active: Bool[Array, ""]) -> "Staged":
        """Stop derivatives unless `active`, so that a NaN in an unused result cannot spread."""
        constants = [gate(active, constant) for constant in self.constants]
        return Staged(constants, self.code, self.output)

    def merged(self) -> "Staged":
        """With what is written twice computed once, so that proofs see that it is the same."""
        return Staged(self.constants, Keyed(merge_repeats(self.program)), self.output)

    def between(
        self, inputs: Sequence[Any], outputs: Sequence[Any], output: Any = None
    ) -> "Staged":
        """The sub-program from the variables `inputs` to `outputs`. By default it gives a list."""
        program = self.program
        part = jaxprs.cut(
            program.equations, [*program.inputs[: len(self.constants)], *inputs], outputs
        )
        return Staged(self.constants, Keyed(part), output or jax.tree.structure([0] * len(outputs)))


def stage(function: Callable[..., Any], *examples: Any, simplify: bool = False) -> Staged:
    """Stage `function` for arguments shaped like `examples`.

    `simplify` is off by default, because the proofs of structure read a program as it was written.
    """
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    program, closed = jaxprs.opened(jaxpr)
    program = simplified(program) if simplify else program
    known, arguments = program.inputs[: len(closed)], program.inputs[len(closed) :]
    fixed, moving, varying = _split(program.equations, arguments)
    used = [variable for equation in moving for variable in equation.invars] + list(program.outputs)
    shared = list(dict.fromkeys(v for v in jaxprs.variables(used) if v not in varying))
    constants = [jnp.asarray(x) for x in jaxprs.evaluate(jaxprs.cut(fixed, known, shared), closed)]
    body = jaxprs.cut(moving, [*shared, *arguments], program.outputs)
    return Staged(constants, Keyed(body), jax.tree.structure(shapes))


def stage_merged(function: Callable[..., Any], *examples: Any) -> Staged:
    return stage(function, *examples).merged()


def stage_density(function: Callable[..., Array], *examples: Array) -> Staged:
    """`stage` with the rewrites of `Rewriter`, for a function that is to be differentiated."""
    staged = stage(function, *examples)
    if not can_rewrite(staged.program):
        return staged
    constants = staged.program.inputs[: len(staged.constants)]
    return stage(lambda *x: staged(*x, apply=Rewriter(constants)), *examples)


def components_of(density: Staged) -> Staged | None:
    """The function that gives a list of its `mixture_components` in its first argument, if any."""
    arguments = density.program.inputs[len(density.constants) :]
    found = mixture_components(density.program, arguments[0])
    return density.between(arguments, found) if found else None


def extract_log_gammas(body: Staged, row_leaves: int) -> tuple[Staged, Staged]:
    """Split off each log-gamma that depends only on the last `row_leaves` arguments.

    The first result maps those arguments to the list of their operands. The second is `body`,
    taking the list of their values as one more argument.
    """
    arguments = body.program.inputs[len(body.constants) :]
    known, _, _ = _split(body.program.equations, arguments[:-row_leaves])
    found = [equation for equation in known if name_of(equation) == "lgamma"]
    operands = [equation.invars[0] for equation in found]
    before = jaxprs.cut(
        known, [*body.program.inputs[: len(body.constants)], *arguments[-row_leaves:]], operands
    )
    listed = jax.tree.structure([0] * len(found))
    values = [equation.outvars[0] for equation in found]
    return Staged(body.constants, Keyed(before), listed), body.between(
        [*arguments, *values], body.program.outputs, body.output
    )


def moving_outputs(program: Program, moving_inputs: Sequence[bool]) -> list[bool]:
    """Which outputs may have a derivative, given which of the first inputs do."""
    sources = (v for v, flag in zip(program.inputs, moving_inputs, strict=False) if flag)
    moving = jaxprs.dependents(program.equations, sources, _passes_derivatives)
    return [isinstance(x, Var) and x in moving and jaxprs.is_float(x) for x in program.outputs]


def _passes_derivatives(equation: Any) -> bool:
    return name_of(equation) != "stop_gradient" and any(map(jaxprs.is_float, equation.outvars))


def _split(equations: Any, sources: Any) -> tuple[list[Any], list[Any], set[Var]]:
    """The equations independent of `sources`, the other equations, and the variables that vary.

    An equation with effects, such as a user's `jax.debug.print`, must run at every call.
    """
    effects = (v for equation in equations if equation.effects for v in equation.outvars)
    varying = jaxprs.dependents(equations, [*sources, *effects])
    fixed, moving = list[Any](), list[Any]()
    for equation in equations:
        (moving if equation.effects or jaxprs.reads(equation, varying) else fixed).append(equation)
    return fixed, moving, varying
