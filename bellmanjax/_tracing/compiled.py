"""`jax.jit` for the verbs, with a bound on what stays compiled."""

import contextlib
import contextvars
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import get_abstract_mesh

from bellmanjax._backend.cpu import cores, options_for_loops
from bellmanjax._backend.jaxprs import is_staged, without_prototypes
from bellmanjax._tracing.disk_cache import Store, digest, lowered_afresh, runs_on_first_cpu
from bellmanjax._tracing.notice import announcing_compilation
from bellmanjax._tracing.simplify import for_compiling

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_KEPT = 128
_store: Store | None = None
_rehearsal = contextvars.ContextVar[Executor | None]("rehearsal", default=None)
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
        @without_prototypes()
        def run(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(tree, leaves), **dict(options))

        run.__name__ = function.__name__
        self._identity = function.__module__, function.__qualname__, tree, options
        self._jitted, self._final = jax.jit(run), for_compiling(run)
        self.has_run, self._stored = False, dict[Any, Any]()
        self._rehearsed: tuple[Any, Future[Any]] | None = None

    @functools.cached_property
    def _ordinary(self) -> Any:
        """Only the outermost `jit` can choose the compiler's options."""
        return jax.jit(self._final, compiler_options=options_for_loops())

    def _from_store(self, store: Store, leaves: list[Any]) -> tuple[Any, Callable[[], Any]]:
        """A lowered or compiled program, and the way to the compiled one."""
        types = tuple(map(jax.typeof, leaves))
        use = types, *jax.config.values.values()
        if use not in self._stored:
            name, program = digest(self._identity, types), self._ordinary
            if name and not (program := store.read(name, jax.tree.structure((tuple(leaves), {})))):
                lowered, options = lowered_afresh(self._final, leaves), options_for_loops()

                def finish() -> Any:
                    store.write(name, self._stored.setdefault(use, lowered.compile(options)))
                    return self._stored[use]

                return lowered, finish
            self._stored[use] = program
        return self._stored[use], lambda: self._stored[use]

    def _stages(self, leaves: list[Any]) -> tuple[Any, Callable[[], Any] | None]:
        if is_staged(leaves) or not runs_on_first_cpu(leaves):
            return self._jitted, None
        # A stored program knows nothing of these contexts.
        if _store is None or jax.config.jax_disable_jit or not get_abstract_mesh().empty:  # type: ignore[attr-defined]
            return self._ordinary, None
        return self._from_store(_store, leaves)

    def rehearse(self, leaves: list[Any], pool: Executor) -> Any:
        if self._rehearsed is None:
            program, finish = self._stages(leaves)
            if not hasattr(program, "out_info"):
                finish = (program := program.lower(*leaves)).compile
            shapes = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type),
                program.out_info,
            )
            self._rehearsed = shapes, pool.submit(_as_here(finish))
        return self._rehearsed[0]

    def _run(self, leaves: list[Any]) -> Any:
        program, finish = self._stages(leaves)
        return (finish() if finish else program)(*leaves)

    def __call__(self, leaves: list[Any]) -> Any:
        if self.has_run:
            return self._run(leaves)
        self.has_run = True
        with announcing_compilation(), _without_collecting():
            wait(self._rehearsed[1:] if self._rehearsed else ())
            return self._run(leaves)


def _as_here(work: Any) -> Callable[[], None]:
    """For another thread. JAX finds compiled code again only under the same settings."""
    is_double = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def run() -> None:
        with jax.enable_x64(is_double), jax.debug_nans(False):
            work()

    return run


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
            if (pool := _rehearsal.get()) and not is_staged(leaves):
                return program.rehearse(leaves, pool)
            return program(leaves)

    return call


def compiled_precisely(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """For code that is shared with NumPy. On a GPU its `@` would keep only three digits."""

    @functools.wraps(function)
    def precisely(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return compiled(precisely)


@contextlib.contextmanager
def compiling_ahead(calls: Callable[..., Any], *arguments: Any) -> Iterator[None]:
    """Rehearse `calls`: each compiled function gives only shapes, and compiles on another core.

    So one program is traced while the last compiles, and the block runs while the rest do.
    """
    script = _program(calls, arguments, {})[0]
    is_needed = not (script.has_run or jax.config.jax_disable_jit)  # type: ignore[attr-defined]
    with ThreadPoolExecutor(cores()) as pool:
        if is_needed:
            script.has_run, context = True, contextvars.copy_context()
            context.run(_rehearsal.set, pool)
            # A failure comes again, in its place, when the call is made in earnest.
            with announcing_compilation(), _without_collecting(), contextlib.suppress(Exception):
                context.run(calls, *arguments)
        yield
