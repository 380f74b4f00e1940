"""Progress bars for work that runs on the host."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from tqdm.auto import tqdm


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def watching(progress: bool | None) -> Iterator[Callable[[Any], None]]:
    """Gives a function to call with each loss. By default only a long fit in a terminal shows."""
    if not (_is_interactive() if progress is None else progress):
        yield lambda _: None
        return
    with tqdm(desc="Fitting", unit=" steps", delay=0 if progress else 2, leave=False) as bar:

        def show(loss: Any) -> None:
            bar.set_postfix_str(f"log likelihood {-float(loss):.4f}", refresh=False)
            bar.update()

        yield show


@contextlib.contextmanager
def counting(
    progress: bool | None, total: int, work: str = "Fitting", unit: str = " series"
) -> Iterator[Callable[[int], Any]]:
    """The same for many series. Gives a function to call with how many more are done."""
    is_shown = _is_interactive() if progress is None else progress
    options = {"delay": 0 if progress else 2, "leave": bool(progress), "disable": not is_shown}
    with tqdm(desc=work, total=total, unit=unit, **options) as bar:
        yield bar.update
