"""Prove that the matrix which a function builds is diagonal, however it is written.

The function is run with the diagonal of each matrix followed apart from its other elements.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bellmanjax._backend import jaxprs
from bellmanjax._backend.jaxprs import name_of
from bellmanjax._tracing.structure import ELEMENTWISE

_KEEP_ZERO = {"abs", "convert_element_type", "copy", "neg", "sqrt", "square"}


class _Split(NamedTuple):
    """A matrix, its diagonal, and what is known of the elements off the diagonal.

    `rest` is their common value, "row" or "column" if each holds that index of its own, or None.
    """

    whole: Any
    diagonal: Any
    rest: float | str | None


def _read(value: Any, size: int) -> _Split:
    """Split a value as if broadcast to `size` by `size`. If it cannot be, nothing is known."""
    if jnp.shape(value) != (size, size):
        fits = jnp.size(value) in (1, size) and jnp.ndim(value) <= 2
        diagonal = jnp.broadcast_to(jnp.ravel(value), (size,)) if fits else None
        rest = np.ravel(value) if fits and not jaxprs.is_traced(value) else None
    else:
        diagonal = jnp.diagonal(value)
        rest = None if jaxprs.is_traced(value) else np.asarray(value)[~np.eye(size, dtype=bool)]
    is_known = rest is not None and np.all(rest == rest[0])
    return _Split(value, diagonal, float(rest[0]) if is_known else None)  # type: ignore[index]


def _rest(equation: Any, rests: list[Any]) -> Any:
    """The `rest` of an elementwise equation's result, from those of its operands."""
    name, is_zero = name_of(equation), [rest == 0 for rest in rests]
    if name in ("eq", "ne") and set(rests) == {"row", "column"}:
        return float(name == "ne")
    if name == "select_n":
        return rests[1 + int(rests[0])] if isinstance(rests[0], float) else None
    if name == "add" and any(is_zero):
        return rests[is_zero[0]]
    if name == "integer_pow":
        return 0.0 if is_zero[0] and equation.params["y"] > 0 else None
    stays_zero = {"mul": any(is_zero), "div": is_zero[0] and not is_zero[-1]}.get(name, False)
    return 0.0 if stays_zero or (all(is_zero) and name in {"sub", *_KEEP_ZERO}) else None


def _run(jaxpr: Any, operands: list[_Split], size: int) -> list[_Split]:
    def apply(equation: Any, given: list[Any]) -> list[_Split]:
        parts = [x if isinstance(x, _Split) else _read(x, size) for x in given]
        name, params = name_of(equation), equation.params
        if name == "jit":
            return _run(params["jaxpr"], parts, size)
        results = [_read(x, size) for x in jaxprs.apply(equation, [x.whole for x in parts])]
        diagonals, rests = [x.diagonal for x in parts], [x.rest for x in parts]
        if not results or results[0].diagonal is None or any(x is None for x in diagonals):
            return results
        found, is_square = results[0], jnp.shape(results[0].whole) == (size, size)
        if name == "iota" and is_square:
            rest = ("row", "column")[params["dimension"]]
            return [_Split(found.whole, jnp.arange(size, dtype=params["dtype"]), rest)]
        if name == "broadcast_in_dim" and tuple(params["broadcast_dimensions"]) != (1, 0):
            return [_Split(found.whole, diagonals[0], rests[0])]
        if name in ELEMENTWISE:
            return [
                _Split(found.whole, jaxprs.apply(equation, diagonals)[0], _rest(equation, rests))
            ]
        if name == "transpose" and rests == [0]:
            return [_Split(found.whole, diagonals[0], 0.0)]
        if name == "dot_general" and is_square and rests == [0, 0]:
            is_product = all(jnp.shape(x.whole) == (size, size) for x in parts)
            if is_product and not params["dimension_numbers"][1][0]:
                return [_Split(found.whole, diagonals[0] * diagonals[1], 0.0)]
        return results

    program, closed = jaxprs.opened(jaxpr)
    found = jaxprs.evaluate(program, [*closed, *operands], apply)
    return [x if isinstance(x, _Split) else _read(x, size) for x in found]


def proved_diagonal(function: Callable[[], Array], size: int) -> Array | None:
    """The diagonal of `function()` if all its other elements are provably zero, or else None.

    Where the matrix was built by elementwise operations, this costs O(size), derivatives included.
    """
    (found,) = _run(jax.make_jaxpr(lambda: jnp.asarray(function()))(), [], size)
    return found.diagonal if found.rest == 0 else None
