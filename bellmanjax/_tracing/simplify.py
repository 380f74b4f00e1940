"""Rewrite a jaxpr to give the same values and derivatives from about half as many equations.

Every transformation of JAX's spends as long on a reshape as on a product. So before the body of a
loop is differentiated or batched, calls in it are inlined, repeats and identities are dropped, and
arithmetic does without axes of length one. Steps can therefore be written for vectors, and a scalar
state pays nothing for that.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal, Var, new_jaxpr_eqn

from bellmanjax._backend import jaxprs
from bellmanjax._backend.jaxprs import CONTROL_FLOW, Program, is_literal, name_of
from bellmanjax._tracing.structure import ELEMENTWISE

_MOVES = ("reshape", "squeeze", "broadcast_in_dim", "slice", "transpose")
_GATHERS = ("concatenate", "stack", "reduce_sum", "reduce_max", "reduce_and", "reduce_or")
# Each operation's identity element, and the operand positions at which it is one.
_NEUTRAL = {"mul": (1, (0, 1)), "sub": (0, (1,)), "div": (1, (1,))}
_NEUTRAL |= dict.fromkeys(("add", "add_any", "or"), (0, (0, 1)))


@functools.lru_cache(maxsize=1024)
def _reshaping(is_scalar: bool, shape: tuple[int, ...]) -> Any:
    """An equation that gives this shape. JAX traces it, so we need not know its parameters."""
    example = jax.ShapeDtypeStruct(() if is_scalar else (1, *shape), np.float32)
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        move = lax.broadcast if is_scalar else lax.reshape
        return jax.make_jaxpr(lambda x: move(x, shape))(example).eqns[0]


def _is_plain(atom: Any) -> bool:
    """Whether this is an ordinary array of numbers, whose type names no mesh of devices."""
    aval = atom.aval
    is_array = type(aval) is jax.core.ShapedArray and isinstance(aval.dtype, np.dtype)
    return is_array and aval.sharding.mesh.empty


def _is_alike(one: Any, other: Any) -> bool:
    return one.dtype == other.dtype and one.weak_type == other.weak_type


def _key(atom: Any) -> Any:
    return (atom.aval, np.asarray(atom.val).tobytes()) if is_literal(atom) else atom


def _keeps_elements(equation: Any) -> bool:
    """Whether the result holds exactly the first operand's elements, in the same order."""
    name, (before, after) = name_of(equation), (equation.invars[0].aval, equation.outvars[0].aval)
    if name == "pad":
        return not np.any(equation.params["padding_config"])
    is_whole = name in ("slice", *_GATHERS) and before.size == after.size
    return is_whole or jaxprs.only_reshapes(equation)


def _shortcut(equation: Any, values: list[Any]) -> Any:
    """The result of an elementwise operation if it is an operand or a literal, or else None."""
    name, aval, place = name_of(equation), equation.outvars[0].aval, None
    numbers = [x.val if is_literal(x) and not x.aval.shape else None for x in values]
    is_number = numbers[0] is not None
    if name == "convert_element_type" and is_number and aval.dtype == float and not aval.weak_type:
        number = np.asarray(numbers[0], values[0].aval.dtype).real
        return Literal(np.float64(number), aval.update(shape=()))
    if name == "convert_element_type" or (name == "stop_gradient" and is_number):
        place = 0
    elif name == "select_n" and (is_number or len(set(map(_key, values[1:]))) == 1):
        place = 1 + int(numbers[0] or 0)
    elif name in _NEUTRAL:
        neutral, sides = _NEUTRAL[name]
        place = next((1 - side for side in sides if numbers[side] == neutral), None)
    if place is None or not _is_alike(own := values[place].aval, aval):
        return None
    return values[place] if own.size == aval.size or not own.shape else None


class _Simplifier:
    """Writes a program's equations anew, and leaves each reshape out until a reader needs it.

    So a variable here stands for any array of its elements in that order, and a scalar for any
    array of its copies.
    """

    def __init__(self) -> None:
        self.equations: list[Any] = []
        self._known, self._reshaped = dict[Any, Any](), dict[int, Any]()

    def run(self, program: Program, values: Sequence[Any]) -> list[Any]:
        def apply(equation: Any, given: list[Any]) -> list[Any]:
            given = [a if is_literal(a) else x for a, x in zip(equation.invars, given, strict=True)]
            return self._apply(equation, given)

        found = jaxprs.evaluate(program, values, apply)
        return [a if is_literal(a) else x for a, x in zip(program.outputs, found, strict=True)]

    def restored(self, values: Sequence[Any], atoms: Sequence[Any]) -> list[Any]:
        """The values, reshaped or broadcast to the shapes of these atoms."""
        return list(map(self._shaped, values, (getattr(a.aval, "shape", ()) for a in atoms)))

    def _emit(self, equation: Any, operands: list[Any], avals: list[Any], params: Any) -> Any:
        """Append an equation unless an equal one exists, and return its output variables."""
        key: Any = equation.primitive, tuple(params.items()), tuple(map(_key, operands))
        try:
            # The loop matches the marks of `solved` by position, so no two may be merged.
            key = object() if equation.effects or equation.primitive.name == "name" else key
            found = self._known.get(key)
        except TypeError:
            key, found = object(), None
        if found is None:
            found = self._known[key] = list(map(Var, avals))
            self.equations.append(equation.replace(invars=operands, outvars=found, params=params))
        return found

    def _shaped(self, value: Any, shape: tuple[int, ...]) -> Any:
        if getattr(value.aval, "shape", shape) == shape:
            return value
        if (source := self._reshaped.get(id(value))) and source.aval.size == math.prod(shape):
            return self._shaped(source, shape)
        own = _reshaping(not value.aval.shape, shape)
        # A new equation takes the current mesh and settings, which the cached one may lack.
        own = new_jaxpr_eqn([], [], own.primitive, own.params, own.effects)
        (found,) = self._emit(own, [value], [value.aval.update(shape=shape)], own.params)
        self._reshaped[id(found)] = value
        return found

    def _apply(self, equation: Any, values: list[Any]) -> list[Any]:
        name, params = name_of(equation), equation.params
        avals = [result.aval for result in equation.outvars]
        if not equation.effects and all(map(_is_plain, [*equation.outvars, *values])):
            if name == "jit" and not params["jaxpr"].constvars:
                return self.run(jaxprs.opened(params["jaxpr"])[0], values)
            if name in ELEMENTWISE:
                return [_shortcut(equation, values) or self._elementwise(equation, values)]
            if values and len(avals) == 1 and _is_alike(values[0].aval, avals[0]):
                if name in _MOVES and values[0].aval.size == 1:
                    return [self._shaped(values[0], ())]
                if _keeps_elements(equation):
                    return values[:1]
            params = params | {key: self._body(params[key]) for key in CONTROL_FLOW.get(name, ())}
        return self._emit(equation, self.restored(values, equation.invars), avals, params)

    def _body(self, jaxpr: Any) -> Any:
        if isinstance(jaxpr, tuple):
            return tuple(map(self._body, jaxpr))
        return jaxprs.rebuilt(jaxpr, simplified(jaxprs.opened(jaxpr)[0]))

    def _elementwise(self, equation: Any, values: list[Any]) -> Any:
        """Emit an elementwise operation without its axes of length one."""
        aval, sizes = equation.outvars[0].aval, {value.aval.size for value in values}
        axes = [k for k, length in enumerate(aval.shape) if length != 1 and sizes != {1}]
        shape = tuple(aval.shape[k] for k in axes)
        # JAX broadcasts a scalar itself, but lowers that anew for each of its readers.
        name = name_of(equation)
        may_stay = math.prod(shape) in sizes and name != "add_any"

        def operand(place: int, value: Any, atom: Any) -> Any:
            if value.aval.size != 1:
                return self._shaped(value, tuple(atom.aval.shape[k] for k in axes))
            stays = may_stay and not (name == "select_n" and place)
            return self._shaped(self._shaped(value, ()), () if stays else shape)

        operands = list(map(operand, range(len(values)), values, equation.invars))
        return self._emit(equation, operands, [aval.update(shape=shape)], equation.params)[0]


def simplified(program: Program) -> Program:
    """An equal program with fewer equations."""
    simplifier = _Simplifier()
    outputs = simplifier.restored(simplifier.run(program, program.inputs), program.outputs)
    return jaxprs.cut(simplifier.equations, program.inputs, outputs)
