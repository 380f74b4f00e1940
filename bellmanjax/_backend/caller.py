"""Warnings that point at the user's own line."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import equinox as eqx

# Methods are called through equinox.
_PACKAGES = (str(Path(__file__).parents[1]), str(Path(eqx.__file__).parent))
_collected = contextvars.ContextVar[list[Warning] | None]("collected", default=None)


@contextlib.contextmanager
def collecting() -> Iterator[list[Warning]]:
    """Gives a list that takes this thread's calls of `warn`, in place of the user.

    `warnings.catch_warnings` would change the whole process, for good if threads overlap.
    """
    token = _collected.set(caught := list[Warning]())
    try:
        yield caught
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if (caught := _collected.get()) is not None:
        caught.append(category(message))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
