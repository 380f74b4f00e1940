"""What went wrong for each series, and one warning for all."""

from typing import Any

import numpy as np

from bellmanjax._backend.caller import warn
from bellmanjax._estimation.estimating import Estimate
from bellmanjax._filtering.failures import when_at
from bellmanjax._many.reading import Member
from bellmanjax._step.outcome import ConvergenceWarning, Status

_MOST_KINDS, _MOST_KEYS = 5, 5
_INVALID = {
    Status.UNDEFINED: "The log density is not finite",
    Status.NO_PREDICTION: "The state cannot be predicted",
    Status.PARTLY_MISSING: "y is partly missing",
    Status.INVALID_OBSERVATION: "y is impossible under the model",
    Status.INVALID_MODEL: "A parameter is out of range",
    Status.INVALID_INPUTS: "The inputs or the past observations hold NaN",
}
VAGUE = (
    "The state or a parameter is so uncertain that the mean is undefined or driven by its far "
    "tail. Use quantiles, where they are finite."
)


def problem(member: Member, found: Estimate, row: int | None) -> str:
    """In a few words. The whole explanation takes a trace, so it waits for `fits[key]`."""
    if row is None:
        return member.fault
    (code, place), findings, y = found.fault[row], found.findings, member.series.y
    flagged = findings.flagged_steps[row]
    if code in _INVALID:
        return f"{_INVALID[code]} {when_at(int(np.clip(place, 0, len(y) - 1)), member.labels)}."
    if not found.observations[row]:
        return "There is nothing to fit: y has no observed step after the burn-in."
    if not found.converged[row]:
        cause = "y is constant" if np.nanmin(y) == np.nanmax(y) else "it found no maximum"
        return f"The fit did not converge: {'the filter flags steps' if flagged else cause}."
    if findings.unidentified[row].any():
        return "Some parameters are not identified."
    return (
        "The start is not diffuse at this scale." if findings.narrow_start[row] else member.caution
    )


def listed(problems: dict[Any, str]) -> str:
    """The first few kinds, each with its first few keys."""
    kinds: dict[str, list[Any]] = {}
    for key, text in problems.items():
        if text:
            kinds.setdefault(text, []).append(key)
    lines = []
    for text, keys in list(kinds.items())[:_MOST_KINDS]:
        more = f" and {len(keys) - _MOST_KEYS} more" * (len(keys) > _MOST_KEYS)
        lines.append(f"\n  {', '.join(map(repr, keys[:_MOST_KEYS]))}{more}: {text}")
    return "".join(lines) + "\n  ..." * (len(kinds) > _MOST_KINDS)


def sum_up(problems: dict[Any, str], has_fit: dict[Any, bool], count: int) -> None:
    """The series that have no fit come first."""
    if troubled := sorted((key for key in problems if problems[key]), key=has_fit.__getitem__):
        warn(
            f"{len(troubled)} of {count} series have a problem. fits.to_frame() lists them all, "
            f"and print(fits[key]) explains one.{listed({key: problems[key] for key in troubled})}",
            ConvergenceWarning,
        )
