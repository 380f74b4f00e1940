"""`jax.jit` for the verbs, with a bound on what stays compiled."""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import get_abstract_mesh

from bellmanjax._backend.cpu import options_for_loops
from bellmanjax._backend.executables import Store, compile_afresh, runs_on_first_cpu
from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._tracing.digest import digest
from bellmanjax._tracing.notice import announcing_compilation

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_KEPT = 128
_store: Store | None = None
_PAUSING = threading.Lock()


def keep_on_disk(folder: Path) -> None:
    """Let later processes find the programs of ordinary calls."""
    global _store
    _store = Store(folder)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes many objects that stay alive, and collecting would only scan them again."""
    is_first = gc.isenabled() and _PAUSING.acquire(blocking=False)
    if is_first:
        gc.disable()
    try:
        yield
    finally:
        if is_first:
            gc.enable()
            _PAUSING.release()


class _Program:
    """JAX drops a function's compiled code with the function, so each use gets its own."""

    def __init__(self, function: Any, tree: Any, shapes: Any, options: Any) -> None:
        def run(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(tree, leaves), **dict(options))

        run.__name__ = function.__name__
        self._identity = function.__module__, function.__qualname__, tree, options
        self._function, self._jitted = run, jax.jit(run)
        self.has_run = False
        self._stored: dict[Any, Any] = {}

    def _through(self, store: Store, leaves: list[Any]) -> Any:
        types = tuple(map(jax.typeof, leaves))
        use = types, *jax.config.values.values()
        if use not in self._stored:
            name, program = digest(self._identity, types), self._ordinary
            if name and not (program := store.read(name, jax.tree.structure((tuple(leaves), {})))):
                program = compile_afresh(self._function, leaves, options_for_loops())
                store.write(name, program)
            self._stored[use] = program
        return self._stored[use]

    @functools.cached_property
    def _ordinary(self) -> Any:
        """Only the outermost `jit` can choose the compiler's options."""
        return jax.jit(self._function, compiler_options=options_for_loops())

    def _run(self, leaves: list[Any]) -> Any:
        if is_staged(leaves) or not runs_on_first_cpu(leaves):
            return self._jitted(*leaves)
        # A stored program knows nothing of these contexts.
        if _store is None or jax.config.jax_disable_jit or not get_abstract_mesh().empty:  # type: ignore[attr-defined]
            return self._ordinary(*leaves)
        return self._through(_store, leaves)(*leaves)

    def lower(self, leaves: list[Any]) -> None:
        # A stored program needs no tracing.
        if not self.has_run and _store is None and runs_on_first_cpu(leaves):
            with _without_collecting():
                self._ordinary.lower(*leaves)

    def __call__(self, leaves: list[Any]) -> Any:
        if self.has_run:
            return self._run(leaves)
        self.has_run = True
        with announcing_compilation(), _without_collecting():
            return self._run(leaves)


_program_for = functools.lru_cache(maxsize=_KEPT)(_Program)


def _program(function: Any, arguments: Any, options: dict[str, Any]) -> tuple[_Program, list[Any]]:
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
    return _program_for(function, tree, shapes, tuple(options.items())), leaves


def compiled(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Compile `function`. Its positional arguments are pytrees and its keywords are static."""

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        program, leaves = _program(function, arguments, options)
        # NaN marks missing data and failed steps here, and the verbs report failures themselves.
        with jax.debug_nans(False):
            return program(leaves)

    return call


def compiled_precisely(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """For code that is shared with NumPy. On a GPU its `@` would keep only three digits."""

    @functools.wraps(function)
    def precisely(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return compiled(precisely)


def lower(function: Any, *arguments: Any, **options: Any) -> None:
    """Do the part of a first call that holds Python's lock. JAX keeps the result for that call."""
    program, leaves = _program(function.__wrapped__, arguments, options)
    with jax.debug_nans(False):
        program.lower(leaves)


def is_compiled(function: Any, *arguments: Any, **options: Any) -> bool:
    """Whether a `compiled` function has already run on arguments like these."""
    return _program(function.__wrapped__, arguments, options)[0].has_run
