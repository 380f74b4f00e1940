"""How long a newcomer waits: fresh processes, beside an earlier commit in the same run."""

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
from benchmarks.data import data_file
from benchmarks.report import duration

RELEASE = "2aa0543"
_ROOT = Path(__file__).parents[2]
_WORKS = {
    "readme": "The README's example",
    "seasonal": "Poisson level and 12 seasons: fit, print, smooth, forecast, residuals",
    "seasonal_by_paper": "The same at order 1",
    "airline": "The airline model: fit, forecast, components",
    "trend": "Negative binomial trend: fit, print, smooth",
    "growth": "Theta logistic: the same",
    "albacore": "Albacore: the same",
    "demo": "`make demo`'s fit",
    "jitted_moments": "A first filter inside your own `jit`",
    "jitted_moments_gradient": "A first gradient inside your own `jit`",
    "jitted_filter": "That filter at order 1",
    "jitted_gradient": "That gradient at order 1",
    "warm": "A warm fit of 5,000 counts",
    "warm_by_paper": "The same at order 1",
}
_REPEATED = {
    "counts": "The README's model: fit, print, smooth",
    "seasonal": "Level and 12 seasons: also forecast, residuals",
    "volatility": "Student t volatility",
    "growth": "Theta logistic",
    "leverage": "LeverageSV(3), S&P 500",
}
_AWKWARD = ("beta", "constant covariance", "moving covariance")
_PASSES = {None: "", False: "fast", True: "safeguarded"}


def environment(package: str | None) -> dict[str, str]:
    """For a process that imports the bellmanjax in this folder, or else this checkout's."""
    # The other commit must choose its own flags, and neither may find compiled code.
    ignored = "JAX_COMPILATION_CACHE_DIR", "XLA_FLAGS"
    kept = {name: value for name, value in os.environ.items() if name not in ignored}
    return kept | {"PYTHONPATH": f"{package or _ROOT}{os.pathsep}{_ROOT}"}


def session(package: str | None, *arguments: Any) -> dict[str, Any]:
    """Run a task of `first_session.py` in a fresh process."""
    command = [sys.executable, Path(__file__).with_name("first_session.py"), json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, env=environment(package)).splitlines()[-1])


@contextlib.contextmanager
def release(commit: str = RELEASE) -> Iterator[str]:
    """A folder that holds the package at this commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "bellmanjax"], cwd=_ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        yield folder


def _first_row(work: str, folder: str, rounds: int) -> list[str]:
    is_warm = work.startswith("warm")
    task, measure = (["warm", work != "warm"], "median") if is_warm else (["first", work], "first")
    # The two take turns, so that drift in the machine hits both.
    runs = [[session(at, *task) for at in (folder, None)] for _ in range(rounds)]
    old, new = (statistics.median(pair[k][measure] for pair in runs) for k in range(2))
    title, (before, here) = _WORKS[work], runs[-1]
    times = duration(old), duration(new), f"{old / new:.1f}"
    programs = f"{here['programs']} ({before['programs']})"
    return [title, *times, programs, _PASSES[here["safeguarded"]]]


def _repeated_row(work: str, rounds: int) -> list[str]:
    runs = []
    for _ in range(rounds):
        times = session(None, "again", work, 10)
        with tempfile.TemporaryDirectory() as cache:
            cached = [session(None, "again", work, 0, cache) for _ in range(2)][1]
        # Four lengths in five are at least this quick.
        runs.append([times["first"], sorted(times["later"])[7], cached["first"]])
    return [_REPEATED[work], *(duration(statistics.median(t)) for t in zip(*runs, strict=True))]


def _report_more(rounds: int) -> None:
    header = ["Work", "First time", "One more row", "Second process, cached"]
    report.table("Later answers", header, [_repeated_row(work, rounds) for work in _REPEATED])
    rows = [[name, duration(session(None, "awkward", name)["first"])] for name in _AWKWARD]
    rows += [["statsmodels, Gaussian level and seasons", duration(session(None, "peer")["first"])]]
    report.table("Other first fits", ["Density", "Time"], rows)
    first, last = session(None, "growing", 200)["gib"]
    print(f"200 refits on a growing window: {first:.2f} GiB after the first, {last:.2f} at the end")


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--only", nargs="*", choices=_WORKS, default=list(_WORKS))
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--against", metavar="COMMIT", default=RELEASE)
    more = "also longer series, the disk cache, awkward densities, statsmodels and memory"
    parser.add_argument("--more", action="store_true", help=more)
    options = parser.parse_args()
    print(report.machine())
    works = options.only[: 1 if options.quick else None]
    if "albacore" in works and not data_file("albacore.csv"):
        print("Albacore is skipped: BELLMANJAX_DATA names no folder with albacore.csv.")
        works.remove("albacore")
    with release(commit := options.against) as old:
        rows = [_first_row(work, old, options.rounds) for work in works]
    header = ["Work", commit, "Here", "Times faster", f"Programs ({commit})", "Pass"]
    report.table("First answers", header, rows)
    if options.more:
        _report_more(options.rounds)


if __name__ == "__main__":
    main()
