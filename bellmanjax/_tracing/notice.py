"""Telling a person at a terminal why a first call takes long."""

import contextlib
import sys
import threading
from collections.abc import Iterator

_TEXT = "Compiling this model; later calls reuse the code..."
_PATIENCE = 1.0
# Compilations nest, and run on several threads. One of them speaks.
_SPEAKING = threading.Lock()


def has_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextlib.contextmanager
def announcing_compilation() -> Iterator[None]:
    """Show a line if the block outlasts a person's patience, and erase it afterwards."""
    if not (has_terminal() and _SPEAKING.acquire(blocking=False)):
        yield
        return
    done = threading.Event()

    def speak() -> None:
        if not done.wait(_PATIENCE):
            print(f"\r{_TEXT}", end="", file=sys.stderr, flush=True)
            done.wait()
            print(f"\r{' ' * len(_TEXT)}\r", end="", file=sys.stderr, flush=True)

    speaker = threading.Thread(target=speak, daemon=True)
    try:
        speaker.start()
        yield
    finally:
        done.set()
        _SPEAKING.release()
        speaker.join()
