"""Times bellmanjax beside its peers. Run nothing else meanwhile."""

import json
import subprocess
from pathlib import Path

from tqdm.auto import tqdm

import bellmanjax as bj
from benchmarks import report
from benchmarks.report import duration
from benchmarks.speed import fresh, workloads
from benchmarks.speed.races import GROUPS, Row


def _against_particles(python: str) -> Row:
    states, y = workloads.poisson_data(5000)
    script = Path(__file__).with_name("particles_peer.py")
    request = json.dumps([workloads.POISSON.tolist(), y.tolist()])
    reply = subprocess.check_output([python, script], input=request, text=True)
    theirs, means = json.loads(reply)
    run = lambda: workloads.filter_outputs(workloads.poisson(workloads.POISSON), y)  # noqa: E731
    errors = f"{workloads.error(run()[0], states)} / {workloads.error(means, states)}"
    ours = report.side_by_side({"ours": run})["ours"]
    return Row("Poisson AR(1), n = 5,000", "particles, 1,000", ours, theirs, errors)


def _cells(row: Row) -> list[str]:
    ratio = row.theirs / row.ours
    times = duration(row.ours), duration(row.theirs), f"{ratio:,.{0 if ratio >= 100 else 2}f}"
    return [row.work, row.rival, *times, row.errors]


def _configuration() -> None:
    rows = []
    for name, configured in [("With", True), ("Without", False)]:
        times = fresh.measure("warm_calls", configured)
        rows.append([name, *(duration(times[k]) for k in ("filter", "gradient", "seasonal"))])
    header = ["configure()", "Scalar filter", "Value and gradient", "13 states"]
    report.table("The effect of configure(), in float64", header, rows)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=[*GROUPS, "unconfigured"])
    parser.add_argument("--particles", metavar="PYTHON", help="a Python that has `particles`")
    options = parser.parse_args()
    chosen = options.only or (["scalar"] if options.quick else [*GROUPS, "unconfigured"])
    bj.configure()
    print(report.machine())
    rows = [row for name in tqdm(chosen) if name in GROUPS for row in GROUPS[name]()]
    if options.particles:
        rows.append(_against_particles(options.particles))
    header = ["Work", "Rival", "Ours", "Rival's", "Ratio", "Error, ours / rival's"]
    if rows:
        report.table("Beside the peers", header, map(_cells, rows))
    if "unconfigured" in chosen:
        _configuration()


if __name__ == "__main__":
    main()
