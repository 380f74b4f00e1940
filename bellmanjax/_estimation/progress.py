"""A progress bar that a compiled fit can move."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

import jax
from jaxtyping import Array
from tqdm.auto import tqdm

# Compiled code is cached, so it finds its bar by a number and not through a closure.
_bars: dict[int, Any] = {}


def wanted_by_default() -> bool:
    """In a terminal or a notebook, unless it would stop JAX from caching the fit on disk."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return interactive and not jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]


@contextlib.contextmanager
def fit_bar(delay: float) -> Iterator[int]:
    number = hash(threading.get_ident()) % (2**31 - 1)
    with tqdm(desc="Fitting", unit=" steps", delay=delay, leave=False) as _bars[number]:
        try:
            yield number
            jax.effects_barrier()
        finally:
            del _bars[number]


def _move(number: Array, loss: Array) -> None:
    if (bar := _bars.get(int(number))) is not None:
        bar.set_postfix_str(f"log likelihood {-float(loss):.4f}", refresh=False)
        bar.update()


def show(number: Array | None, loss: Array) -> None:
    if number is not None:
        jax.debug.callback(_move, number, loss)
