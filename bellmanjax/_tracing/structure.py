"""What a program's equations prove about the form of its function.

`polynomials` follows each value's degree in the state, which shows what is affine or quadratic.
`has_signed_curvature` proves that a second derivative never changes its sign.

Every rule here holds for all values of the constants, and nothing is probed numerically. An
operation that is not listed ends the proof, so a function may have more structure than is found,
but never less.
"""

import enum
import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import Literal

from bellmanjax._backend import jaxprs
from bellmanjax._backend.jaxprs import Program, name_of
from bellmanjax._tracing.keys import atom_key, operation_key
from bellmanjax._tracing.traced import is_square

# Each element of the output depends on the same element of the inputs only.
ELEMENTWISE = {
    *("abs", "add", "add_any", "div", "max", "min", "mul", "neg", "sign", "sub"),
    *("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "select_n"),
    *("exp", "expm1", "integer_pow", "log", "log1p", "logistic", "pow", "rsqrt", "sqrt", "square"),
    *("atan", "cos", "cosh", "digamma", "erf", "erfc", "lgamma", "sin", "sinh", "tan", "tanh"),
    *("ceil", "convert_element_type", "copy", "floor", "round", "stop_gradient"),
}
# These are jointly linear in their float operands, provided that any others are constant.
LINEAR = {
    *("add", "add_any", "neg", "sub", "reduce_sum", "cumsum", "select_n", "copy"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile"),
    *("concatenate", "stack", "unstack", "split", "pad", "slice", "dynamic_slice", "gather"),
    *("dynamic_update_slice", "scatter", "scatter-add"),
}
# Operations that only wrap a program, and the parameter that holds it.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "with_rule": "program"}


_SUMS = ("add", "reduce_sum", "dot_general")


class Polynomial(NamedTuple):
    """A polynomial of this degree, or no known one if that is infinite.

    A value of degree one is a linear map of the variables in `basis`. One of degree two is a
    quadratic form in them, plus a constant.
    """

    degree: float
    basis: frozenset[Any] = frozenset()


_CONSTANT, _UNKNOWN = Polynomial(0), Polynomial(math.inf)


def size_of(variables: Iterable[Any]) -> int:
    return sum(variable.aval.size for variable in variables)


def merge_repeats(program: Program) -> Program:
    """Compute once what is written twice, such as `a[0]`."""
    first: dict[Any, Any] = {}
    renamed: dict[Any, Any] = {}

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom if isinstance(atom, Literal) else renamed.get(atom, atom) for atom in atoms]

    for equation in program.equations:
        equation = equation.replace(invars=read(equation.invars))
        key = operation_key(equation, []), tuple(map(atom_key, equation.invars))
        earlier = first.setdefault(id(equation) if equation.effects else key, equation)
        renamed.update(zip(equation.outvars, earlier.outvars, strict=True))
    return Program(program.inputs, list(first.values()), read(program.outputs))


def degree_of(equation: Any, degrees: list[float]) -> float:
    """The polynomial degree of an equation's result, from its operands'. Infinite if unknown."""
    name, params = name_of(equation), equation.params
    if name in LINEAR:
        return max(degrees)
    if name in ("mul", "dot_general"):
        return sum(degrees)
    if name == "square" or is_square(equation) or (name == "integer_pow" and params["y"] in (1, 2)):
        return params.get("y", 2) * degrees[0]
    if name == "convert_element_type":
        return degrees[0] if jnp.issubdtype(params["new_dtype"], jnp.floating) else math.inf
    if name == "div" and not degrees[1]:
        return degrees[0]
    solves = name == "triangular_solve" or (
        name == "custom_linear_solve" and len(equation.outvars) == 1
    )
    return degrees[-1] if solves and not any(degrees[:-1]) else math.inf


def polynomials(
    program: Program, sources: Sequence[Any], shifts: bool = False, held: Collection[Any] = ()
) -> dict[Any, Polynomial]:
    """The polynomial of every value that depends on `sources`.

    With `shifts`, a value of degree one may also differ by a constant from a map of its basis.
    Values that are `held` count as constants.
    """
    found = {source: Polynomial(1, frozenset([source])) for source in sources}
    for equation in program.equations:
        operands = [polynomial_of(atom, found) for atom in equation.invars]
        degrees = [term.degree for term in operands]
        if not any(degrees) or any(result in held for result in equation.outvars):
            continue
        degree = degree_of(equation, degrees)
        basis = frozenset[Any]().union(*(term.basis for term in operands))
        pairs = zip(equation.invars, degrees, strict=True)
        lower = {
            d for atom, d in pairs if jnp.issubdtype(atom.aval.dtype, jnp.floating) and d < degree
        }
        mixed = lower if name_of(equation) in LINEAR else set()
        # A map that mixes its basis replaces it even at equal size, since it is the elements of
        # the result that a density's terms read one by one.
        is_mixing = shifts and name_of(equation) in ("dot_general", "concatenate", "stack")
        for result in equation.outvars:
            if degree > 2:
                found[result] = _UNKNOWN
            elif degree == 2:
                # An added linear term spoils the quadratic form, so the basis takes in all sources.
                found[result] = Polynomial(2, basis.union(sources) if 1 in mixed else basis)
            elif (mixed and not shifts) or result.aval.size < size_of(basis) + is_mixing:
                found[result] = Polynomial(1, frozenset([result]))
            else:
                found[result] = Polynomial(1, basis)
    return found


def polynomial_of(atom: Any, found: dict[Any, Polynomial]) -> Polynomial:
    return _CONSTANT if isinstance(atom, Literal) else found.get(atom, _CONSTANT)


def is_quadratic(program: Program) -> bool:
    """Whether the first output is provably quadratic in the last input."""
    return polynomial_of(program.outputs[0], polynomials(program, program.inputs[-1:])).degree == 2


def bottleneck(program: Program) -> list[Any]:
    """Variables, affine in the last input, through which alone the outputs depend on it."""
    found = polynomials(program, program.inputs[-1:], shifts=True)
    ends = list(program.outputs)
    for equation in program.equations:
        if not equation.outvars or polynomial_of(equation.outvars[0], found).degree > 1:
            ends += equation.invars
    affine = [term for term in (polynomial_of(atom, found) for atom in ends) if term.degree == 1]
    needed = frozenset[Any]().union(*(term.basis for term in affine))
    return [variable for variable in found if variable in needed]


def nonlinear_part(program: Program, degree: int = 1) -> list[Any] | None:
    """Variables, affine in the last input, that account for all of the program's nonlinearity.

    With them held fixed, the first output is a polynomial of this `degree`, and the others are
    constant. The result is None unless there are some, with fewer elements than that input.
    """
    source, held = program.inputs[-1], dict[Any, None]()
    affine = polynomials(program, [source], shifts=True)
    while True:
        found = polynomials(program, [source], True, held)
        nonlinear = (
            e
            for e in program.equations
            if any(polynomial_of(v, found).degree > degree for v in e.outvars)
        )
        atoms = next((equation.invars for equation in nonlinear), program.outputs[1:])
        needed = frozenset[Any]().union(*(polynomial_of(atom, found).basis for atom in atoms))
        if not needed:
            return list(held) if 0 < size_of(held) < source.aval.size else None
        if source in needed or any(affine[variable].degree > 1 for variable in needed):
            return None
        held |= dict.fromkeys(variable for variable in found if variable in needed)


def mixture_components(program: Program, source: Any) -> list[Any]:
    """The log densities in `source` that a program mixes, by `logaddexp`, `logsumexp` or by hand.

    A sharp one can lie between any nodes, and leave no trace in the mixture's values there.
    """
    degrees, found, mixed = polynomials(program, [source]), dict[Any, None](), set[Any]()

    def is_added_and_logged(equation: Any) -> bool:
        later = jaxprs.dependents(program.equations, equation.outvars)
        sums = (e for e in program.equations if name_of(e) in _SUMS and jaxprs.reads(e, later))
        later = jaxprs.dependents(program.equations, (e.outvars[0] for e in sums))
        return any(
            name_of(e) in ("log", "log1p") and jaxprs.reads(e, later) for e in program.equations
        )

    # `logsumexp(where=...)` masks its operand twice, and both copies must follow a component.
    unmasked: dict[Any, Any] = {}
    for equation in program.equations:
        name = (
            equation.params["name"]
            if name_of(equation) in ("jit", "with_rule")
            else name_of(equation)
        )
        curved = [x for x in equation.invars if polynomial_of(x, degrees).degree > 1]
        if name in ("select_n", "_where") and len(curved) == 1:
            unmasked[equation.outvars[0]] = unmasked.get(curved[0], curved[0])
        mixes = name in ("jax.logaddexp", "reduce_max")
        # What is computed from a mixture, or is scaled by its largest part, is no new component.
        own = [x for x in curved if x not in mixed]
        if own and (mixes or (name == "exp" and is_added_and_logged(equation))):
            found |= dict.fromkeys(unmasked.get(x, x) if name == "reduce_max" else x for x in own)
        if curved and (mixes or name == "max" or jaxprs.reads(equation, mixed)):
            mixed.update(equation.outvars)
    return list(found)


def addends(program: Program) -> list[Any]:
    """Values whose elements add up to the result.

    A sum is split only where each of its parts depends on the last input.
    """
    makers = {variable: e for e in program.equations for variable in e.outvars}
    varying = jaxprs.dependents(program.equations, program.inputs[-1:])

    def is_zero(atom: Any) -> bool:
        return jaxprs.is_literal(atom) and not atom.aval.shape and bool(atom.val == 0)

    def split(atom: Any) -> list[Any]:
        equation: Any = None if isinstance(atom, Literal) else makers.get(atom)
        name = equation and name_of(equation)
        if name in ("reduce_sum", "squeeze") or (name == "add" and atom.aval.size == 1):
            operands = [x for x in equation.invars if not is_zero(x)]
            if all(not jaxprs.is_literal(x) and x in varying for x in operands):
                return [part for x in operands for part in split(x)]
        return [atom]

    return split(program.outputs[0])


class _Form(enum.IntEnum):
    """How a value depends on the scalar x in `has_signed_curvature`."""

    CONSTANT = 0
    AFFINE = 1
    # `k exp(b x)`.
    EXPONENTIAL = 2
    # An affine function plus one curved term.
    CURVED = 3
    UNKNOWN = 4


# These turn exponentials and constants into an exponential.
_POWERS = ("mul", "div", "neg", "abs", "square", "sqrt", "rsqrt", "integer_pow")
_COPIES = ("reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "copy", "reduce_sum")


def _curved_form(equation: Any, forms: list[_Form]) -> _Form:
    """The form of an equation's result, from the forms of its operands."""
    name = name_of(equation)
    name = equation.params["name"].removeprefix("jax.") if name == "with_rule" else name
    varying = [form for form in forms if form]
    if any(result.aval.size != 1 for result in equation.outvars):
        return _Form.UNKNOWN
    if set(varying) == {_Form.EXPONENTIAL}:
        if name in _POWERS or (name == "pow" and not forms[1]):
            return _Form.EXPONENTIAL
        if name == "log" or (name == "xlogy" and not forms[0]):
            return _Form.AFFINE
        if name == "log1p":
            return _Form.CURVED
    if set(varying) == {_Form.AFFINE} and name in ("exp", "logaddexp"):
        return _Form.EXPONENTIAL if name == "exp" else _Form.CURVED
    if degree_of(equation, [float(bool(form)) for form in forms]) != 1:
        return _Form.UNKNOWN
    curved = [form for form in varying if form > _Form.AFFINE]
    if not curved or name in _COPIES:
        return max(varying)
    return max(*curved, _Form.CURVED) if len(curved) == 1 or name == "select_n" else _Form.UNKNOWN


def has_signed_curvature(program: Program, source: Any) -> bool:
    """Whether the second derivative in the scalar variable x = `source` provably keeps its sign.

    Such a function is concave everywhere if it is so at one point. The proof covers an affine
    function plus one curved term, which is the form of most densities under a log or logit link:

        k exp(b x)               has second derivative  k b² exp(b x)
        k log(1 + c exp(b x))    has second derivative  k b² c exp(b x) / (1 + c exp(b x))²

    An affine function gives False.
    """
    found = {source: _Form.AFFINE}

    def read(atoms: Any) -> list[_Form]:
        return [_Form(not jaxprs.is_literal(x) and found.get(x, 0)) for x in atoms]

    for equation in program.equations:
        if any(forms := read(equation.invars)):
            found.update(dict.fromkeys(equation.outvars, _curved_form(equation, forms)))
    return source.aval.size == 1 and read(program.outputs) in ([_Form.EXPONENTIAL], [_Form.CURVED])
