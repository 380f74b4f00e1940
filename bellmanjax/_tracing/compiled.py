"""`jax.jit` for the verbs, with a bound on what stays compiled."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from bellmanjax._tracing.notice import announcing_compilation

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_KEPT = 128


@functools.lru_cache(maxsize=_KEPT)
def _jitted(function: Any, tree: Any, shapes: Any, options: Any) -> Any:
    """JAX drops a function's compiled code with the function, so each use gets its own."""

    def run(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(tree, leaves), **dict(options))

    run.__name__ = function.__name__
    jitted, has_run = jax.jit(run), False

    def announced(*leaves: Any) -> Any:
        nonlocal has_run
        if has_run:
            return jitted(*leaves)
        has_run = True
        with announcing_compilation():
            return jitted(*leaves)

    return announced


def compiled(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Compile `function`. Its positional arguments are pytrees and its keywords are static."""

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        # NaN marks missing data and failed steps here, and the verbs report failures themselves.
        with jax.debug_nans(False):
            return _jitted(function, tree, shapes, tuple(options.items()))(*leaves)

    return call
