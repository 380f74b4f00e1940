"""Which elements of a function's result depend on which elements of its argument.

The function is run a second time on flags. Sums add them, a product with a constant keeps them
unless that is zero, and an unknown operation mixes them all. So it may find too much, but it never
misses a dependence, as a slope would on a flat stretch.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from bellmanjax._backend import jaxprs
from bellmanjax._tracing.structure import CALLS, ELEMENTWISE, LINEAR


class _Flagged(NamedTuple):
    value: Array
    flags: Array


def _flags(
    equation: Any, operands: list[Any], results: list[Array], dtype: Any, by_value: bool
) -> list[Array]:
    name = equation.primitive.name
    found = [x.flags for x in operands if isinstance(x, _Flagged)]
    floats = [jnp.result_type(x.value if isinstance(x, _Flagged) else x) == dtype for x in operands]
    # Indices and conditions stay as they are, and so must not depend on the argument.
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
        if equation.primitive.name in CALLS:
            return _run(equation.params[CALLS[equation.primitive.name]], given, dtype, by_value)
        results = jaxprs.apply(equation, [x.value if isinstance(x, _Flagged) else x for x in given])
        flags = (jnp.minimum(x, 1) for x in _flags(equation, given, results, dtype, by_value))
        return list(map(_Flagged, results, flags))

    program, closed = jaxprs.opened(jaxpr)
    return jaxprs.evaluate(program, [*closed, *operands], apply)


def dependence(
    function: Callable[..., Array], x: Array, *others: Array, by_value: bool = True
) -> Bool[Array, "results arguments"]:
    """On `x`, whatever the `others` are. A constant factor of zero cuts it only `by_value`."""
    jaxpr = jax.make_jaxpr(function)(x, *others)
    free = [_Flagged(other, jnp.zeros_like(other)) for other in others]

    def on_element(flags: Array) -> Array:
        (found,) = _run(jaxpr, [_Flagged(x, flags.reshape(x.shape)), *free], x.dtype, by_value)
        return jnp.ravel(found.flags if isinstance(found, _Flagged) else jnp.zeros_like(found)) > 0

    return jax.vmap(on_element, out_axes=1)(jnp.eye(x.size, dtype=x.dtype))
