"""Calls to LAPACK, which take a batch one matrix at a time on a CPU.

In jaxlib 0.10 a batched call waits for the thread pool that it runs in, so as many calls at once as
there are cores deadlock. None of these functions is meant to be differentiated. Every call to
LAPACK goes through them, except in `theory`, which needs the derivatives.
"""

import contextlib
import functools
import importlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float
from threadpoolctl import ThreadpoolController

from bellmanjax._backend.jaxprs import without_prototypes


def _one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    single = jax.custom_batching.custom_vmap(function)

    @single.def_vmap
    @without_prototypes()
    def in_batch(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        stacks = [
            a if b else lax.broadcast(a, [size]) for a, b in zip(arrays, batched, strict=True)
        ]
        results = lax.platform_dependent(
            *stacks,
            cpu=lambda *stacks: lax.map(lambda member: single(*member), stacks),
            default=jax.vmap(function),
        )
        return results, jax.tree.map(lambda _: True, results)

    return single


@_one_at_a_time
def cholesky(a: Float[Array, "i i"]) -> Float[Array, "i i"]:
    # The transpose of a row-major symmetric matrix is already in LAPACK's layout.
    return lax.linalg.cholesky(a.T, symmetrize_input=False)


def _solve_lower(lower: Float[Array, "i i"], b: Float[Array, "i j"]) -> Float[Array, "i j"]:
    return lax.linalg.triangular_solve(lower, b, left_side=True, lower=True)


solve_lower = _one_at_a_time(_solve_lower)


@_one_at_a_time
def solve_definite(h: Float[Array, "i i"], g: Float[Array, " i"]) -> Float[Array, " i"]:
    """`h⁻¹ g`, which is NaN unless `h` is positive definite."""
    return jax.scipy.linalg.cho_solve((cholesky(h), True), g)


@_one_at_a_time
def eigh(a: Float[Array, "i i"]) -> tuple[Float[Array, " i"], Float[Array, "i i"]]:
    values, vectors = jnp.linalg.eigh(a)
    return values, vectors


@_one_at_a_time
def least_squares(design: Float[Array, "n k"], y: Float[Array, " n"]) -> Float[Array, " k"]:
    return jnp.linalg.lstsq(design, y)[0]


def unfused(vector: Float[Array, " k"]) -> Float[Array, " k"]:
    """`vector` unchanged, by way of LAPACK, which stops XLA from making its loop one kernel.

    Fusing an outer loop that runs a few dozen times gains nothing and doubles the compile time.
    """
    # A batch of vectors becomes the columns of one call.
    return _solve_lower(jnp.eye(len(vector), dtype=vector.dtype), vector[:, None])[:, 0]


def is_loaded() -> bool:
    """JAX borrows SciPy's LAPACK, and imports that only once a program needs it."""
    return "scipy.linalg" in sys.modules


@functools.cache
def _libraries() -> ThreadpoolController:
    # A library must be loaded to be found.
    importlib.import_module("scipy.linalg")
    return ThreadpoolController()


_LOCK = threading.Lock()
_LIMITS: list[Any] = []


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Keeps LAPACK from starting threads of its own, for when the cores are busy already."""
    # The limit is the whole process's, so the first caller sets it and the last one lifts it.
    with _LOCK:
        _LIMITS.append(_LIMITS[0] if _LIMITS else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            limit = _LIMITS.pop()
            if not _LIMITS:
                limit.restore_original_limits()
