"""`jax.jit` for the verbs, with a bound on what stays compiled."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax

from bellmanjax._backend.cpu import hasty_options
from bellmanjax._backend.executables import Store, compile_afresh, runs_on_first_cpu
from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._tracing.digest import digest
from bellmanjax._tracing.notice import announcing_compilation

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_KEPT = 128
# By then the slower runs have cost about as much as optimising would.
_MOST_HASTY_RUNS = 20
_store: Store | None = None
_is_hasty = contextvars.ContextVar("is_hasty", default=False)


@contextlib.contextmanager
def compiling_hastily(is_brief: bool) -> Iterator[None]:
    """For work so brief that optimising it would take far longer than a few runs."""
    token = _is_hasty.set(is_brief and not jax.config.values["jax_disable_most_optimizations"])
    try:
        yield
    finally:
        _is_hasty.reset(token)


def keep_on_disk(folder: Path) -> None:
    """Let later processes find the programs of ordinary calls."""
    global _store
    _store = Store(folder)


class _Program:
    """JAX drops a function's compiled code with the function, so each use gets its own."""

    def __init__(self, function: Any, tree: Any, shapes: Any, options: Any) -> None:
        def run(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(tree, leaves), **dict(options))

        run.__name__ = function.__name__
        self._identity = function.__module__, function.__qualname__, tree, options
        self._function, self._jitted = run, jax.jit(run)
        self._runs = {True: 0, False: 0}
        self._stored: dict[Any, Any] = {}

    def _through(self, store: Store, leaves: list[Any]) -> Any:
        types = jax.dtypes.canonicalize_dtype(float), *map(jax.typeof, leaves)
        if types not in self._stored:
            name, program = digest(self._identity, types), self._jitted
            if name and not (program := store.read(name, jax.tree.structure((tuple(leaves), {})))):
                program = compile_afresh(self._function, leaves)
                store.write(name, program)
            self._stored[types] = program
        return self._stored[types]

    @functools.cached_property
    def _hasty(self) -> Any:
        return jax.jit(self._function, compiler_options=hasty_options())

    def _run(self, leaves: list[Any], is_hasty: bool) -> Any:
        if _store is None or is_staged(leaves) or not runs_on_first_cpu(leaves):
            return (self._hasty if is_hasty else self._jitted)(*leaves)
        return self._through(_store, leaves)(*leaves)

    def __call__(self, leaves: list[Any]) -> Any:
        is_hasty = _is_hasty.get() and not is_staged(leaves) and runs_on_first_cpu(leaves)
        is_hasty = is_hasty and self._runs[True] < _MOST_HASTY_RUNS and not self._runs[False]
        self._runs[is_hasty] += 1
        if self._runs[is_hasty] > 1:
            return self._run(leaves, is_hasty)
        with announcing_compilation():
            return self._run(leaves, is_hasty)


_program_for = functools.lru_cache(maxsize=_KEPT)(_Program)


def compiled(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Compile `function`. Its positional arguments are pytrees and its keywords are static."""

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        # NaN marks missing data and failed steps here, and the verbs report failures themselves.
        with jax.debug_nans(False):
            return _program_for(function, tree, shapes, tuple(options.items()))(leaves)

    return call
