"""Which pass an ordinary fit takes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from bellmanjax._estimation.likelihood import Evaluation, Kept

# How many uncertified points a search may step back from: in a row, and in all.
_PATIENCE, _TOTAL_PATIENCE = 3, 12


class Evaluator:
    """The loss by the fast pass, until the search needs the other. Then it stays with that.

    A point without a certificate is first refused, which makes the search shorten its step.
    """

    def __init__(
        self, evaluate: Callable[[Array, bool], Evaluation], passes_differ: bool, may_refuse: bool
    ) -> None:
        self._evaluate, self._may_refuse = evaluate, may_refuse
        self.safeguarded, self._has_changed = not passes_differ, False
        # There is nothing to step back to until a point has been certified.
        self._in_a_row, self._refused = _PATIENCE, 0
        self._last: tuple[Any, Kept | None] = None, None

    @property
    def has_refused(self) -> bool:
        return self._refused > 0 and not self.safeguarded

    def change_pass(self) -> None:
        self.safeguarded = self._has_changed = True

    def __call__(self, point: Array) -> Evaluation:
        found = self._evaluate(point, self.safeguarded)
        if self.safeguarded or found.notes.certified:
            self._in_a_row, self._last = 0, (point, found.kept)
            notes = found.notes._replace(certified=np.False_) if self._has_changed else found.notes
            return found._replace(notes=notes)
        if self._may_refuse and self._in_a_row < _PATIENCE and self._refused < _TOTAL_PATIENCE:
            self._in_a_row, self._refused = self._in_a_row + 1, self._refused + 1
            value, gradient = (np.full_like(part, np.nan) for part in found[:2])
            return Evaluation(value, gradient, found.notes)  # type: ignore[arg-type]
        self.change_pass()
        return self(point)

    def kept_at(self, point: Array) -> Kept | None:
        return self._last[1] if np.array_equal(point, self._last[0]) else self(point).kept
