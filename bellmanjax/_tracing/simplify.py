"""The same values and derivatives from half as many equations.

JAX spends as long on a reshape as on a product, at every transformation, and so does XLA. So calls
are inlined, repeats and identities are dropped, and arithmetic does without axes of length one.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal, Var

from bellmanjax._backend import jaxprs
from bellmanjax._backend.elementary import widened
from bellmanjax._backend.jaxprs import Program, is_literal
from bellmanjax._tracing.structure import ELEMENTWISE

_BODIES = {"scan": ["jaxpr"], "while": ["cond_jaxpr", "body_jaxpr"], "cond": ["branches"]}
# These matter only to a transformation that is still to come.
_MARKS = ("stop_gradient", "name")
_RULED = {"with_rule": "program", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
# These keep the elements in order if they keep their number.
_SHAPING = {
    *("reshape", "squeeze", "broadcast_in_dim", "slice", "concatenate", "stack"),
    *("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"),
}
# The operand that changes nothing, and on which sides.
_NEUTRAL = {
    **dict.fromkeys(("add", "add_any", "or"), (0, (0, 1))),
    **{"mul": (1, (0, 1)), "sub": (0, (1,)), "div": (1, (1,))},
}


@functools.cache
def _examples() -> Sequence[Any]:
    """A reshape and a broadcast, whose parameters differ between releases of JAX."""
    return jax.make_jaxpr(lambda x: (lax.reshape(x, (1,)), lax.broadcast(x, (2,))))(0.0).eqns


def _is_plain(aval: Any) -> bool:
    """An array of numbers, whose type says nothing of devices."""
    is_array = type(aval) is jax.core.ShapedArray and isinstance(aval.dtype, np.dtype)
    return is_array and aval.sharding.mesh.empty


def _key(atom: Any) -> Any:
    return (atom.aval, np.asarray(atom.val).tobytes()) if is_literal(atom) else atom


def _keeps_order(equation: Any) -> bool:
    name, params, before = equation.primitive.name, equation.params, equation.invars[0].aval
    if name == "transpose":
        long = [axis for axis in params["permutation"] if before.shape[axis] > 1]
        return long == sorted(long)
    if name == "pad":
        return not np.any(params["padding_config"])
    is_whole = before.size == equation.outvars[0].aval.size
    return name in _SHAPING and is_whole and params.get("dimensions" * (name == "reshape")) is None


class _Simplifier:
    """A value stands for any array of its elements in that order, or a scalar for its copies."""

    def __init__(self, is_final: bool) -> None:
        self.equations: list[Any] = []
        self._is_final, self._known = is_final, dict[Any, list[Any]]()
        self._sources: dict[int, Any] = {}

    def _emit(self, equation: Any, operands: list[Any], avals: list[Any], **changes: Any) -> Any:
        primitive, params = (changes.get(k, getattr(equation, k)) for k in ("primitive", "params"))
        key: Any = primitive, tuple(params.items()), tuple(map(_key, operands))
        try:
            # A search's marks are counted, so each one stays.
            key = object() if equation.effects or primitive.name == "name" else key
            found = self._known.get(key)
        except TypeError:
            key, found = object(), None
        if found is None:
            found = self._known[key] = list(map(Var, avals))
            self.equations.append(equation.replace(invars=operands, outvars=found, **changes))
        return found

    def shaped(self, value: Any, shape: tuple[int, ...]) -> Any:
        if getattr(value.aval, "shape", shape) == shape:
            return value
        source = self._sources.get(id(value))
        if source is not None and source.aval.size == math.prod(shape):
            return self.shaped(source, shape)
        reshape, broadcast = _examples()
        own, name = (reshape, "new_sizes") if value.aval.shape else (broadcast, "shape")
        params = own.params | {name: shape}
        (found,) = self._emit(own, [value], [value.aval.update(shape=shape)], params=params)
        self._sources[id(found)] = value
        return found

    def restored(self, values: Sequence[Any], atoms: Sequence[Any]) -> list[Any]:
        shapes = (getattr(atom.aval, "shape", ()) for atom in atoms)
        return list(map(self.shaped, values, shapes))

    def run(self, program: Program, values: Sequence[Any], is_ruled: bool = False) -> list[Any]:
        known = dict(zip(program.inputs, values, strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [atom if is_literal(atom) else known[atom] for atom in atoms]

        for equation in program.equations:
            equation = widened(equation) if is_ruled else equation
            results = self._apply(equation, read(equation.invars))
            known.update(zip(equation.outvars, results, strict=True))
        return read(program.outputs)

    def _called(self, equation: Any) -> Any:
        name, params = equation.primitive.name, equation.params
        if name == "jit" or (self._is_final and name == "remat2" and not params["prevent_cse"]):
            return params["jaxpr"]
        if self._is_final and (platforms := params.get("branches_platforms")):
            return params["branches"][[p is None or "cpu" in p for p in platforms].index(True)]
        return params.get(_RULED.get(name)) if self._is_final else None

    def _apply(self, equation: Any, values: list[Any]) -> list[Any]:
        name, avals = equation.primitive.name, [result.aval for result in equation.outvars]
        params = equation.params
        if not equation.effects and all(map(_is_plain, [*avals, *(x.aval for x in values)])):
            if (body := self._called(equation)) is not None and not body.constvars:
                given = values[len(values) - len(body.invars) :]
                return self.run(jaxprs.opened(body)[0], given, name == "with_rule")
            if self._is_final and name in _MARKS:
                return values
            if name in ELEMENTWISE:
                return [self._elementwise(equation, values)]
            if values and len(avals) == 1 and _is_alike(values[0].aval, avals[0]):
                is_fill = name in ("broadcast_in_dim", "transpose", "reshape", "squeeze", "slice")
                if is_fill and values[0].aval.size == 1:
                    return [self.shaped(values[0], ())]
                if _keeps_order(equation):
                    return values[:1]
            params = params | {key: self._body(params[key]) for key in _BODIES.get(name, ())}
        return self._emit(equation, self.restored(values, equation.invars), avals, params=params)

    def _body(self, jaxpr: Any) -> Any:
        if isinstance(jaxpr, tuple):
            return tuple(map(self._body, jaxpr))
        return jaxprs.rebuilt(jaxpr, simplified(jaxprs.opened(jaxpr)[0], self._is_final))

    def _elementwise(self, equation: Any, values: list[Any]) -> Any:
        aval, whole = equation.outvars[0].aval, equation.outvars[0].aval.shape
        if (found := _shortcut(equation, values)) is not None:
            return found
        is_scalar = all(value.aval.size == 1 for value in values)
        axes = [] if is_scalar else [k for k, length in enumerate(whole) if length != 1]
        shape = tuple(whole[k] for k in axes)

        def operand(place: int, value: Any, atom: Any) -> Any:
            if value.aval.size != 1:
                return self.shaped(value, tuple(atom.aval.shape[k] for k in axes))
            is_case = place and equation.primitive is lax.select_n_p
            return self.shaped(self.shaped(value, ()), shape if is_case or self._is_final else ())

        operands = list(map(operand, range(len(values)), values, equation.invars))
        return self._emit(equation, operands, [aval.update(shape=shape)])[0]


def _is_alike(one: Any, other: Any) -> bool:
    return one.dtype == other.dtype and one.weak_type == other.weak_type


def _shortcut(equation: Any, values: list[Any]) -> Any:
    """The result, where it is an operand or a number."""
    name, aval, found = equation.primitive.name, equation.outvars[0].aval, None
    numbers = [x.val if is_literal(x) and not x.aval.shape else None for x in values]
    if name == "convert_element_type" and numbers[0] is not None and aval.dtype.kind == "f":
        return Literal(np.asarray(numbers[0], aval.dtype), aval.update(shape=()))
    if name in ("copy", "convert_element_type") or (
        name == "stop_gradient" and numbers[0] is not None
    ):
        found = 0
    elif name == "select_n" and (numbers[0] is not None or len(set(map(_key, values[1:]))) == 1):
        found = 1 + int(numbers[0] or 0)
    elif name in _NEUTRAL:
        neutral, sides = _NEUTRAL[name]
        found = next((1 - side for side in sides if numbers[side] == neutral), None)
    if found is None or not _is_alike(values[found].aval, aval):
        return None
    return (
        values[found]
        if values[found].aval.size == aval.size or not values[found].aval.shape
        else None
    )


def simplified(program: Program, is_final: bool = False) -> Program:
    """If it `is_final`, it is only to be compiled, and for a CPU."""
    simplifier = _Simplifier(is_final)
    outputs = simplifier.restored(simplifier.run(program, program.inputs), program.outputs)
    return jaxprs.cut(simplifier.equations, program.inputs, outputs)


def simplifying(function: Callable[..., Any], is_final: bool = False) -> Callable[..., Any]:
    """The function of pytrees, by way of its `simplified` program."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        program, closed = jaxprs.opened(jaxpr)
        values = [*closed, *jax.tree.leaves(arguments)]
        results = jaxprs.evaluate(simplified(program, is_final), values)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
