"""Hashable descriptions of programs, equal only if the programs compute the same."""

import weakref
from typing import Any

import jax
import numpy as np

from bellmanjax._backend import jaxprs
from bellmanjax._backend.jaxprs import Program
from bellmanjax._tracing.custom import CUSTOM, derivative, is_jaxs_own

# Rules are compared to this order. No verb differentiates further, even under `jax.hessian`.
_DEEPEST_RULE = 8
_KNOWN: weakref.WeakKeyDictionary[Any, tuple["Keyed", list[Any]]] = weakref.WeakKeyDictionary()


class Keyed:
    """A value that is compared by `key`, or else by its identity."""

    def __init__(self, value: Any, key: Any = None) -> None:
        # Holding the value keeps its id from being reused.
        self.value, self.key = value, id(value) if key is None else key
        self._hash = hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Keyed) and self.key == other.key)


def program_key(program: Program, customs: list[Any]) -> Any:
    """A key of the program's input types, equations and outputs, with its variables numbered.

    Here and below, equations that have a user's derivative rule are appended to `customs`.
    """
    numbers = {variable: i for i, variable in enumerate(program.inputs)}

    def names(atoms: Any) -> tuple[Any, ...]:
        return tuple(atom_key(a) if jaxprs.is_literal(a) else numbers[a] for a in atoms)

    steps = []
    for equation in program.equations:
        steps.append((operation_key(equation, customs), names(equation.invars)))
        numbers.update((v, (len(steps), i)) for i, v in enumerate(equation.outvars))  # type: ignore[misc]
    types = tuple((variable.aval.shape, variable.aval.dtype) for variable in program.inputs)
    return types, tuple(steps), names(program.outputs)


def atom_key(atom: Any) -> Any:
    return value_key(np.asarray(atom.val, atom.aval.dtype), []) if jaxprs.is_literal(atom) else atom


def operation_key(equation: Any, customs: list[Any]) -> Any:
    """A key of the equation's primitive and parameters, without its operands."""
    params = equation.params
    if equation.primitive.name in CUSTOM:
        body = params["call_jaxpr"]
        if not is_jaxs_own(equation):
            customs.append(equation)
        params = {"body": body, "name": body.debug_info.func_src_info}
    if equation.primitive.name == "custom_vmap_call":
        # JAX wraps the rule anew at every call.
        params = params | {"rule": getattr(params["rule"], "rule", params["rule"])}
    return equation.primitive, tuple((k, value_key(v, customs)) for k, v in params.items())


def value_key(value: Any, customs: list[Any]) -> Any:
    """A key of any parameter: by content where possible, and otherwise by identity."""
    if isinstance(value, Program):
        return program_key(value, customs)
    if jaxprs.is_jaxpr(value):
        if value not in _KNOWN:
            (program, constants), own = jaxprs.opened(value), list[Any]()
            _KNOWN[value] = Keyed(None, (program_key(program, own), value_key(constants, own))), own
        key, own = _KNOWN[value]
        customs += own
        return key
    if isinstance(value, tuple | list):
        return tuple(value_key(item, customs) for item in value)
    if isinstance(value, jax.core.Tracer):
        return Keyed(value)
    if hasattr(value, "__array__") and not isinstance(value, type):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        return value.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return Keyed(value)
    return value


def rule_keys(customs: list[Any]) -> tuple[Any, ...]:
    """Keys of these equations' derivative rules, and of the rules in those, until they repeat."""
    found = []
    for _ in range(_DEEPEST_RULE):
        level, customs = customs, []
        for equation in level:
            inner: list[Any] = []
            try:
                key = value_key(derivative(equation), inner)
            except TypeError:
                key = None
            customs += [] if key in found else inner
            found.append(key)
    return tuple(found)
