"""Reading from a traced function whether its Hessian is diagonal."""

from typing import Any

from jax.extend.core import Var

from bellmanjax._tracing.staging import Staged

# Each element of the output depends on the same element of the inputs only.
_ELEMENTWISE = {
    *("abs", "add", "add_any", "div", "max", "min", "mul", "neg", "sign", "sub"),
    *("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "select_n"),
    *("exp", "expm1", "integer_pow", "log", "log1p", "logistic", "pow", "rsqrt", "sqrt", "square"),
    *("atan", "cos", "cosh", "digamma", "erf", "erfc", "lgamma", "sin", "sinh", "tan", "tanh"),
    *("convert_element_type", "copy", "stop_gradient"),
}
# Operations that only wrap a program, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "with_rule": "program"}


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
        if name in _CALLS:
            results = _propagate(equation.params[_CALLS[name]].jaxpr, found)
        elif name == "reshape" and equation.outvars[0].aval.shape == equation.invars[0].aval.shape:
            results = found
        elif present == {"terms"} and name in _ELEMENTWISE:
            results = ["terms"]
        elif name == "reduce_sum" or (present == {"sum"} and _is_linear(name, found)):
            results = ["sum"]
        if results is None:
            return None
        kinds.update(zip(equation.outvars, results, strict=True))
    return read(program.outvars)


def _is_linear(name: str, operands: list[str | None]) -> bool:
    if name in ("mul", "div"):
        return operands[1] is None or (name == "mul" and operands[0] is None)
    return name in ("add", "sub", "neg", "select_n", "convert_element_type")
