"""How long a newcomer waits: fresh processes, beside the first release in the same run."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import report
from benchmarks.report import duration

RELEASE = "4f79607"
_ROOT = Path(__file__).parents[2]
_AWKWARD = ("beta", "constant covariance", "moving covariance")
_WORKS = {
    "counts": "The README's model: fit, print, smooth",
    "seasonal": "Level and 12 seasons: also forecast, residuals",
    "volatility": "Student t volatility",
    "growth": "Theta logistic",
    "leverage": "LeverageSV(3), S&P 500",
}


def session(package: str | None, *arguments: Any) -> dict[str, Any]:
    """Run `first_session.py` against the bellmanjax in this folder, or else this checkout."""
    command = [sys.executable, Path(__file__).with_name("first_session.py"), json.dumps(arguments)]
    environment = os.environ | {"PYTHONPATH": str(package or _ROOT)}
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


@contextlib.contextmanager
def release() -> Iterator[str]:
    """A folder that holds the first release."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "bellmanjax"], cwd=_ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        yield folder


def _row(work: str, folder: str, rounds: int) -> list[str]:
    runs = []
    for _ in range(rounds):
        old, new = session(folder, "again", work, 0), session(None, "again", work, 10)
        with tempfile.TemporaryDirectory() as cache:
            cached = [session(None, "again", work, 0, cache) for _ in range(2)][1]
        # Four lengths in five are at least this quick.
        longer = sorted(new["later"])[7]
        runs.append([old["first"], new["first"], longer, cached["first"]])
    old, *new_times = map(statistics.median, zip(*runs, strict=True))
    return [_WORKS[work], duration(old), *(f"{duration(t)} ({old / t:.1f})" for t in new_times)]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=_WORKS, default=list(_WORKS))
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()
    print(report.machine())
    with release() as old:
        works = options.only[: 1 if options.quick else None]
        rows = [_row(work, old, options.rounds) for work in works]
        warm = [duration(session(at, "warm")["median"]) for at in (old, None)]
    print(f"A warm fit of 5,000 counts: {warm[0]} at {RELEASE}, {warm[1]} here")
    header = ["Work", RELEASE, "First time", "One more row", "Second process, cached"]
    report.table(f"Times, and how many times faster than a first one at {RELEASE}", header, rows)
    if options.quick:
        return
    rows = [[name, duration(session(None, "awkward", name)["first"])] for name in _AWKWARD]
    rows += [["statsmodels, Gaussian level and seasons", duration(session(None, "peer")["first"])]]
    report.table("Other first fits", ["Density", "Time"], rows)
    first, last = session(None, "growing", 200)["gib"]
    print(f"200 refits on a growing window: {first:.2f} GiB after the first, {last:.2f} at the end")


if __name__ == "__main__":
    main()
