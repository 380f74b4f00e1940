"""A proof that the second derivative of a function of one number never changes its sign.

Such a function is concave everywhere if it is at one point. The proof covers an affine function
plus one curved term, `k exp(b x)` or `k log(1 + c exp(b x))`. That is the form of most densities
under a log or logit link, however their logarithms and exponentials are written.
"""

import enum
from typing import Any

from bellmanjax._backend import jaxprs
from bellmanjax._backend.jaxprs import Program
from bellmanjax._tracing.structure import degree_of


class _Form(enum.IntEnum):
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


def _form(equation: Any, forms: list[_Form]) -> _Form:
    name = equation.params.get("name", equation.primitive.name).removeprefix("jax.")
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
    """As a function of the variable `source`. False also where it has no curvature."""
    found = {source: _Form.AFFINE}

    def read(atoms: Any) -> list[_Form]:
        return [_Form(not jaxprs.is_literal(x) and found.get(x, 0)) for x in atoms]

    for equation in program.equations:
        if any(forms := read(equation.invars)):
            found.update(dict.fromkeys(equation.outvars, _form(equation, forms)))
    return source.aval.size == 1 and read(program.outputs) in ([_Form.EXPONENTIAL], [_Form.CURVED])
