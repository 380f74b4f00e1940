"""`jax.jit` for the verbs."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from bellmanjax._tracing.capture import Captured

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_staged(*values: Any) -> bool:
    """Whether the caller is being traced. Under `jit` even a new array is."""
    return is_traced(values, jnp.zeros(()) + 0)


def _freeze(tree: Any) -> Any:
    def is_captured(node: Any) -> bool:
        return isinstance(node, Captured)

    return jax.tree.map(lambda n: n.frozen() if is_captured(n) else n, tree, is_leaf=is_captured)


def compiled(
    function: Callable[Parameters, Result], compiler_options: dict[str, Any] | None = None
) -> Callable[Parameters, Result]:
    """Compile `function`. Its positional arguments are pytrees and its keywords are static.

    Numbers that users' functions refer to are traced, so that new values reuse the compiled code.
    Where a function needs them concrete, as `math.log(sigma)` does, they become constants.
    With `compiler_options`, the result cannot be called under another `jit`.
    """
    code = function.__code__
    static = code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount]
    jitted = jax.jit(function, static_argnames=static, compiler_options=compiler_options)
    needs_constants: set[Any] = set()

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        if needs_constants and jax.tree.structure(arguments) in needs_constants:
            return jitted(*_freeze(arguments), **options)
        try:
            return jitted(*arguments, **options)
        except (TypeError, ValueError, IndexError, AttributeError):
            frozen = _freeze(arguments)
            if len(jax.tree.leaves(frozen)) == len(jax.tree.leaves(arguments)):
                raise
        result = jitted(*frozen, **options)
        needs_constants.add(jax.tree.structure(arguments))
        return result

    return call
