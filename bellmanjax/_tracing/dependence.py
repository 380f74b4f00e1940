"""Which elements of a function's result depend on which elements of its argument.

`dependence` runs the function with a flag beside each element. Sums add the flags, a product with a
constant keeps them unless that is zero, and an unknown operation mixes them all. So it may find too
much, but it never misses a dependence, as a Jacobian would where the function is flat.

`is_separable` and `is_elementwise` prove two common patterns from the equations alone, so their
answers are known before compiling. False means only that no proof was found.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, Bool

from bellmanjax._backend import jaxprs
from bellmanjax._backend.jaxprs import Program, name_of
from bellmanjax._tracing.structure import CALLS, ELEMENTWISE, LINEAR, polynomial_of, polynomials


class _Flagged(NamedTuple):
    value: Array
    flags: Array


def _flags(
    equation: Any, operands: list[Any], results: list[Array], dtype: Any, by_value: bool
) -> list[Array]:
    """The flags of an equation's results: positive where an element may depend on a flagged one."""
    name = name_of(equation)
    found = [x.flags for x in operands if isinstance(x, _Flagged)]
    floats = [jnp.result_type(x.value if isinstance(x, _Flagged) else x) == dtype for x in operands]
    # A linear operation can run on the flags themselves, with its own indices and conditions,
    # provided that those do not depend on the argument.
    is_exact = all(
        kept for kept, x in zip(floats, operands, strict=True) if isinstance(x, _Flagged)
    )
    is_product = by_value and name in ("mul", "dot_general") and len(found) == 1 and all(floats)
    if is_product or (is_exact and name in LINEAR - {"sub", "neg"}):

        def stand_in(x: Any, is_float: bool) -> Any:
            if isinstance(x, _Flagged):
                return x.flags
            return ((jnp.asarray(x) != 0) & is_product).astype(dtype) if is_float else x

        return jaxprs.apply(equation, list(map(stand_in, operands, floats)))
    total = functools.reduce(jnp.add, found if name in ELEMENTWISE else map(jnp.sum, found))
    return [jnp.broadcast_to(total, jnp.shape(result)) for result in results]


def _run(jaxpr: Any, operands: list[Any], dtype: Any, by_value: bool) -> list[Any]:
    def apply(equation: Any, given: list[Any]) -> list[Any]:
        if not any(isinstance(x, _Flagged) for x in given):
            return jaxprs.apply(equation, given)
        if name_of(equation) in CALLS:
            return _run(equation.params[CALLS[name_of(equation)]], given, dtype, by_value)
        results = jaxprs.apply(equation, [x.value if isinstance(x, _Flagged) else x for x in given])
        flags = (jnp.minimum(x, 1) for x in _flags(equation, given, results, dtype, by_value))
        return list(map(_Flagged, results, flags))

    program, closed = jaxprs.opened(jaxpr)
    return jaxprs.evaluate(program, [*closed, *operands], apply)


def dependence(
    function: Callable[..., Array], x: Array, *others: Array, by_value: bool = True
) -> Bool[Array, "results arguments"]:
    """Whether result i of `function(x, *others)` may depend on `x[j]`, for any `x` and `others`.

    With `by_value`, a constant factor that is now zero removes a dependence.
    """
    jaxpr = jax.make_jaxpr(function)(x, *others)
    free = [_Flagged(other, jnp.zeros_like(other)) for other in others]

    def on_element(flags: Array) -> Array:
        (found,) = _run(jaxpr, [_Flagged(x, flags.reshape(x.shape)), *free], x.dtype, by_value)
        return jnp.ravel(found.flags if isinstance(found, _Flagged) else jnp.zeros_like(found)) > 0

    return jax.vmap(on_element, out_axes=1)(jnp.eye(x.size, dtype=x.dtype))


def is_separable(program: Program) -> bool:
    """Whether a function of a vector, the last input, is a sum of terms in one element each."""
    kinds = _propagate(program, [*[None] * (len(program.inputs) - 1), "terms"])
    return kinds is not None and kinds[0] in ("sum", None)


def separating(program: Program) -> Any:
    """A vector, affine in the last input, of which the result is a separable function. Or None."""
    source, known = program.inputs[-1:], program.inputs[:-1]
    degrees = polynomials(program, source)
    for equation in (
        e for e in program.equations if len(e.outvars) == 1 and name_of(e) not in ELEMENTWISE
    ):
        own = equation.outvars[0]
        if own.aval.ndim != 1 or polynomial_of(own, degrees).degree != 1:
            continue
        around = jaxprs.dependents([e for e in program.equations if e is not equation], source)
        if around.isdisjoint(jaxprs.variables(program.outputs)) and is_separable(
            jaxprs.cut(program.equations, [*known, own], program.outputs)
        ):
            return own
    return None


def is_elementwise(program: Program) -> bool:
    """Whether each element of the result depends on that element of the last input alone."""
    return _propagate(program, [*[None] * (len(program.inputs) - 1), "terms"]) == ["terms"]


def _propagate(program: Program, inputs: list[str | None]) -> list[str | None] | None:
    """Label each output, given the inputs' labels, or return None if an equation fits no rule.

    Element j of "terms" depends on element j of the argument alone. A "sum" adds up such terms, and
    the label None marks a constant.
    """
    kinds = dict(zip(program.inputs[::-1], inputs[::-1], strict=False))

    def read(atoms: Any) -> list[str | None]:
        return [None if isinstance(atom, Literal) else kinds.get(atom) for atom in atoms]

    for equation in program.equations:
        found, name = read(equation.invars), name_of(equation)
        present = set(found) - {None}
        if not present:
            continue
        results: list[str | None] | None = None
        if name in CALLS:
            results = _propagate(jaxprs.opened(equation.params[CALLS[name]])[0], found)
        elif (
            jaxprs.only_reshapes(equation)
            and len({x.aval.shape for x in (*equation.invars, *equation.outvars)}) == 1
        ):
            results = found
        elif present == {"terms"} and name in ELEMENTWISE:
            results = ["terms"]
        elif name == "reduce_sum" or (present == {"sum"} and _keeps_sums(name, found)):
            results = ["sum"]
        if results is None:
            return None
        kinds.update(zip(equation.outvars, results, strict=True))
    return read(program.outputs)


def _keeps_sums(name: str, operands: list[str | None]) -> bool:
    """Whether this operation on sums and constants is affine in the sums, and so gives a sum."""
    if name in ("mul", "div"):
        return operands[1] is None or (name == "mul" and operands[0] is None)
    return (
        name in ("add", "sub", "neg")
        or (name == "select_n" and operands[0] is None)
        or name == "convert_element_type"
    )
