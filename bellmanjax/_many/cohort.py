"""Series that share a model, padded to a few lengths."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bellmanjax._backend.cpu import LANES
from bellmanjax._data.padding import padded_to
from bellmanjax._data.series import Series
from bellmanjax._estimation.constraints import Start
from bellmanjax._estimation.likelihood import Likelihood
from bellmanjax._many.lanes import in_lanes, merged, stacked, take
from bellmanjax._model.callback import replaced

# A fit spends about as long on this many idle rows as on compiling for another length.
_IDLE_ROWS, _MOST_LENGTHS = 100_000, 3


def _padded_lengths(lengths: np.ndarray) -> np.ndarray:
    """Rounded up by under a quarter, so that a table with a few more rows shares the code."""
    strides = np.maximum(8, 2 ** np.log2(lengths).astype(int) // 4)
    rounded = -(-lengths // strides) * strides
    chosen = np.full_like(rounded, rounded.max())
    for _ in range(_MOST_LENGTHS - 1):
        trials = (np.where(rounded <= n, np.minimum(chosen, n), chosen) for n in np.unique(rounded))
        best = min(trials, key=np.sum)
        chosen = best if np.sum(chosen - best) > _IDLE_ROWS else chosen
    return chosen


def _lengthened(series: Series, length: int) -> Series:
    """The joint mode knows no idle rows, but its likelihood ignores missing ones at the end."""
    rows = np.arange(length)
    y, inputs, _ = take(series, np.minimum(rows, len(series.y) - 1))
    y[len(series.y) :] = np.nan
    return Series(y, inputs)


class _Pathless(Likelihood):
    @property
    def keeps_path(self) -> bool:
        return False


def _of_member(shared: Any, starts: Any, series: Any, *own: Any, work: Any, **options: Any) -> Any:
    return work(replaced(shared, starts=starts, series=series), *own, **options)


class Cohort:
    """`starts` are stacked. Rows count its series."""

    def __init__(self, series: list[Series], starts: list[Start]) -> None:
        self.series, self.starts = series, starts
        self._lengths = _padded_lengths(np.array([len(member.y) for member in series]))
        self._groups: dict[Any, Series] = {}

    def _group(self, length: int, pad: Any) -> tuple[np.ndarray, Series]:
        rows = np.flatnonzero(self._lengths == length)
        if (length, pad) not in self._groups:
            self._groups[length, pad] = stacked([pad(self.series[row], length) for row in rows])
        return rows, self._groups[length, pad]

    def _is_heavy(self, likelihood: Likelihood) -> bool:
        """Matched moments fill the vector units with their nodes."""
        is_long = self._lengths.sum() > _IDLE_ROWS and len(self._lengths) >= 8 * LANES
        return bool(is_long) and not likelihood.setup.method._matches

    def run(
        self,
        work: Callable[..., Any],
        likelihood: Likelihood,
        rows: np.ndarray,
        *own: Any,
        with_data: bool = True,
        **options: Any,
    ) -> Any:
        """`work(likelihood, *own, **options)` for each row, with that row's starts and data."""
        shared = _Pathless(likelihood.build, likelihood.prior, None, None, likelihood.setup)  # type: ignore[arg-type]
        pad = _lengthened if likelihood.setup.likelihood == "laplace" else padded_to
        lengths, parts = self._lengths[rows] * with_data, []
        for length in np.unique(lengths):
            mask, series = lengths == length, None
            if with_data:
                members, group = self._group(length, pad)
                series = take(group, np.searchsorted(members, rows[mask]))
                # Few series need the safeguarded pass, and its searches keep no common pace.
                options["is_heavy"] = self._is_heavy(likelihood) and not options.get("safeguarded")
            each = take(self.starts, rows[mask]), series, *take(own, mask)
            parts.append((mask, in_lanes(_of_member, shared, *each, work=work, **options)))
        return merged(parts)

    def by_pass(
        self,
        work: Any,
        likelihood: Likelihood,
        rows: np.ndarray,
        safeguarded: Any,
        *own: Any,
        **options: Any,
    ) -> Any:
        """`run`, with each row by the pass that its flag names."""
        parts = []
        flags = np.broadcast_to(safeguarded | (not likelihood.passes_differ), rows.shape)
        for flag in np.unique(flags).tolist():
            mask = flags == flag
            found = self.run(
                work, likelihood, rows[mask], *take(own, mask), **options, safeguarded=flag
            )
            parts.append((mask, found))
        return merged(parts)


def overwrite(tree: Any, rows: Any, new: Any) -> Any:
    """A copy with these rows replaced."""

    def one(leaf: np.ndarray, part: np.ndarray) -> np.ndarray:
        leaf = leaf.copy()
        leaf[rows] = part
        return leaf

    return jax.tree.map(one, tree, new)
