"""Each series' starting values."""

import collections
import contextlib
from typing import Any

import numpy as np

from bellmanjax._data.series import Series
from bellmanjax._estimation.constraints import Start
from bellmanjax._estimation.stacks import stacked, take
from bellmanjax._estimation.start import Template, read_start, split_start
from bellmanjax._many.lanes import in_lanes
from bellmanjax._many.reading import Member, form_of, keep_alike
from bellmanjax._many.verdicts import listed
from bellmanjax._tracing.snapshot import Snapshot, snapshot

# For this many series of one length, compiling a model's guess is quicker than calling it.
_MANY, _MOST_LENGTHS = 200, 3


def _guess(given: Snapshot, series: Series) -> list[Start]:
    build, start = given.function()
    return split_start(read_start(build, start, series))[1]


def _guessed_together(build: Any, start: Any, sound: list[Member]) -> dict[int, Any]:
    found: dict[int, Any] = {}
    lengths = np.array([len(member.series.y) for member in sound])
    for length, count in collections.Counter(lengths).most_common(_MOST_LENGTHS):
        rows = np.flatnonzero(lengths == length)
        # A user's own guess need not be traceable, and an error is better told for its series.
        with contextlib.suppress(Exception):
            if count >= _MANY:
                template = split_start(read_start(build, start, sound[rows[0]].series))[0]
                series = stacked([sound[j].series for j in rows])
                starts = in_lanes(_guess, snapshot((build, start)), series)
                found |= {int(j): (template, take(starts, k)) for k, j in enumerate(rows)}
    return found


def read_starts(build: Any, start: Any, members: dict[Any, Member]) -> tuple[Template, list[Start]]:
    """The template, and the starting values of the series that are still sound, stacked."""
    sound = [member for member in members.values() if not member.fault]
    if not sound:
        faults = {key: member.fault for key, member in members.items()}
        raise ValueError(f"No series can be read.{listed(faults)}")
    alone = lambda member: split_start(read_start(build, start, member.series))  # noqa: E731
    if not hasattr(build, "start"):
        template, starts = alone(sound[0])
        return template, take(stacked([starts]), np.zeros(len(sound), int))
    found = _guessed_together(build, start, sound)
    for j in set(range(len(sound))) - set(found):
        with sound[j].listening():
            found[j] = alone(sound[j])
    if not found:
        # What fails for every series is no fault of the data, and is raised.
        alone(sound[0])
    forms = [(template, form_of(starts)) for template, starts in found.values()]
    keep_alike([sound[j] for j in found], forms, "Its parameters differ from the other series'.")
    kept = [found[j] for j in sorted(found) if not sound[j].fault]
    return kept[0][0], stacked([starts for _, starts in kept])
