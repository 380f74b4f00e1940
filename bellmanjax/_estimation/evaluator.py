"""Which pass an ordinary fit takes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from bellmanjax._estimation.likelihood import Evaluation, Kept

# How many uncertified points a search may step back from: in a row, and in all.
_PATIENCE, _TOTAL_PATIENCE = 3, 12


class Patience:
    """A point without a certificate is first refused, which makes the search shorten its step.

    It counts for one search, or for an array of them.
    """

    def __init__(self, shape: tuple[int, ...] = ()) -> None:
        # There is nothing to step back to until a point has been certified.
        self._in_a_row, self.refused = np.full(shape, _PATIENCE), np.zeros(shape, int)

    def accept(self, searches: Any = ()) -> None:
        self._in_a_row[searches] = 0

    def refuse(self, searches: Any = ()) -> Any:
        """Whether each search may still step back. If not, it needs the safeguarded pass."""
        may = (self._in_a_row[searches] < _PATIENCE) & (self.refused[searches] < _TOTAL_PATIENCE)
        self._in_a_row[searches] += may
        self.refused[searches] += may
        return may


class Evaluator:
    """The loss by the fast pass, until the search needs the other. Then it stays with that."""

    def __init__(
        self, evaluate: Callable[[Array, bool], Evaluation], passes_differ: bool, may_refuse: bool
    ) -> None:
        self._evaluate, self._may_refuse, self._patience = evaluate, may_refuse, Patience()
        self.safeguarded, self._has_changed = not passes_differ, False
        self._last: tuple[Any, Kept | None] = None, None

    @property
    def has_refused(self) -> bool:
        return bool(self._patience.refused) and not self.safeguarded

    def change_pass(self) -> None:
        self.safeguarded = self._has_changed = True

    def __call__(self, point: Array) -> Evaluation:
        found = self._evaluate(point, self.safeguarded)
        if self.safeguarded or found.notes.certified:
            self._patience.accept()
            self._last = point, found.kept
            no: Any = np.False_
            notes = found.notes._replace(certified=no) if self._has_changed else found.notes
            return found._replace(notes=notes)
        if self._may_refuse and self._patience.refuse():
            value, gradient = (np.full_like(part, np.nan) for part in found[:2])
            return Evaluation(value, gradient, found.notes)  # type: ignore[arg-type]
        self.change_pass()
        return self(point)

    def kept_at(self, point: Array) -> Kept | None:
        return self._last[1] if np.array_equal(point, self._last[0]) else self(point).kept
