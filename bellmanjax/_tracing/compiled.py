"""`jax.jit` for the verbs.

It adds three things. Only the most recently used programs stay compiled, so that memory is bounded.
An ordinary call passes XLA the options that suit small loops. And with a disk cache, a later
process finds a program without tracing it.
"""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import get_abstract_mesh

from bellmanjax._backend import lapack
from bellmanjax._backend.cpu import SMALL, options_for_loops
from bellmanjax._backend.jaxprs import is_staged, without_prototypes
from bellmanjax._tracing.disk_cache import Store, digest, lowered_afresh, runs_on_first_cpu

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_KEPT = 128
# Below this size LAPACK's threads gain little, and on a busy machine they wait for each other.
_THREADED = 512
_store: Store | None = None
_PAUSING = threading.Lock()


def keep_on_disk(folder: Path | None) -> bool:
    """Let later processes find the programs of ordinary calls, or stop. Gives whether they did."""
    global _store
    was_kept, _store = _store is not None, None if folder is None else Store(folder)
    return was_kept


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector, which would only rescan the many objects that tracing makes."""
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
    """One function, for one structure of its arguments and one choice of its options.

    JAX keeps compiled code for as long as the Python function lives. So each program has a
    function of its own, which is freed with it.
    """

    _was_called = False

    def __init__(self, function: Any, tree: Any, shapes: Any, options: Any) -> None:
        @without_prototypes()
        @_without_collecting()
        def run(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(tree, leaves), **dict(options))

        run.__name__ = function.__name__
        self._identity = function.__module__, function.__qualname__, tree, options
        sizes = [size for shape in shapes for size in shape]
        widths = [shape[-1] for shape in shapes if len(shape) > 1]
        self._is_middling = max(sizes, default=0) > SMALL and max(widths, default=0) < _THREADED
        self._run, self._nested, self._stored = run, jax.jit(run), dict[Any, Any]()

    @functools.cached_property
    def _outermost(self) -> Any:
        """Only the outermost `jit` may choose the compiler's options."""
        return jax.jit(self._run, compiler_options=options_for_loops())

    def _from_store(self, store: Store, leaves: list[Any]) -> Any:
        """The program from disk, where it is put first if need be. Not all programs can be."""
        types = tuple(map(jax.typeof, leaves))
        use = types, *jax.config.values.values()
        if use not in self._stored:
            name, program = digest(self._identity, types), self._outermost
            if name and not (program := store.read(name, jax.tree.structure((tuple(leaves), {})))):
                program = lowered_afresh(self._run, leaves).compile(options_for_loops())
                store.write(name, program)
            self._stored[use] = program
        return self._stored[use]

    def __call__(self, leaves: list[Any]) -> Any:
        if is_staged(leaves) or not runs_on_first_cpu(leaves):
            return self._nested(*leaves)
        # A stored program knows nothing of these contexts.
        if _store is None or jax.config.jax_disable_jit or not get_abstract_mesh().empty:  # type: ignore[attr-defined]
            program = self._outermost
            if not self._was_called:
                # Lowering loads LAPACK if it is needed, and JAX keeps the result for the call.
                self._was_called = bool(jax.config.jax_disable_jit or program.lower(*leaves))  # type: ignore[attr-defined]
        else:
            program = self._from_store(_store, leaves)
        if not (self._is_middling and lapack.is_loaded()):
            return program(*leaves)
        with lapack.one_thread():
            return jax.block_until_ready(program(*leaves))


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


def compiled_precisely(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """`compiled`, for code that is shared with NumPy and so writes `@`.

    By default a GPU keeps only three digits of a product in float32.
    """
    return compiled(jax.default_matmul_precision("highest")(function))
