"""How long a newcomer waits: fresh processes, beside the first release in the same run."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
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


def _session(package: Path | str, *arguments: Any) -> dict[str, Any]:
    """Run `first_session.py` against the bellmanjax in this folder."""
    command = [sys.executable, Path(__file__).with_name("first_session.py"), json.dumps(arguments)]
    environment = os.environ | {"PYTHONPATH": str(package)}
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def _row(work: str, release: str, rounds: int) -> list[str]:
    runs = []
    for _ in range(rounds):
        old, new = _session(release, "again", work, 0), _session(_ROOT, "again", work, 10)
        with tempfile.TemporaryDirectory() as cache:
            cached = [_session(_ROOT, "again", work, 0, cache) for _ in range(2)][1]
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
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "bellmanjax"], cwd=_ROOT)
        subprocess.run(["tar", "x", "-C", release], input=archive, check=True)
        works = options.only[: 1 if options.quick else None]
        rows = [_row(work, release, options.rounds) for work in works]
        warm = [duration(_session(at, "warm")["median"]) for at in (release, _ROOT)]
    print(f"A warm fit of 5,000 counts: {warm[0]} at {RELEASE}, {warm[1]} here")
    header = ["Work", RELEASE, "First time", "One more row", "Second process, cached"]
    report.table(f"Times, and how many times faster than a first one at {RELEASE}", header, rows)
    if options.quick:
        return
    rows = [[name, duration(_session(_ROOT, "awkward", name)["first"])] for name in _AWKWARD]
    rows += [
        ["statsmodels, Gaussian level and seasons", duration(_session(_ROOT, "peer")["first"])]
    ]
    report.table("Other first fits", ["Density", "Time"], rows)
    first, last = _session(_ROOT, "growing", 200)["gib"]
    print(f"200 refits on a growing window: {first:.2f} GiB after the first, {last:.2f} at the end")


if __name__ == "__main__":
    main()
