"""Reading from a traced function whether its Hessian is diagonal."""

from typing import Any

from jax.extend.core import Var

from bellmanjax._tracing.staging import Staged

# Each element of the output depends on the same element of the inputs only.
_ELEMENTWISE = frozenset(
    [
        "abs",
        "add",
        "add_any",
        "and",
        "atan",
        "convert_element_type",
        "copy",
        "cos",
        "cosh",
        "digamma",
        "div",
        "eq",
        "erf",
        "erfc",
        "exp",
        "expm1",
        "ge",
        "gt",
        "integer_pow",
        "is_finite",
        "le",
        "lgamma",
        "log",
        "log1p",
        "logistic",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "pow",
        "rsqrt",
        "select_n",
        "sign",
        "sin",
        "sinh",
        "sqrt",
        "square",
        "stop_gradient",
        "sub",
        "tan",
        "tanh",
    ]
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
        elif (present == {"terms"} and name == "reduce_sum") or (
            present == {"sum"} and _is_linear(name, found)
        ):
            results = ["sum"]
        if results is None:
            return None
        kinds.update(zip(equation.outvars, results, strict=True))
    return read(program.outvars)


def _is_linear(name: str, operands: list[str | None]) -> bool:
    if name in ("mul", "div"):
        return operands[1] is None or (name == "mul" and operands[0] is None)
    return name in ("add", "sub", "neg", "select_n", "reduce_sum", "convert_element_type")
