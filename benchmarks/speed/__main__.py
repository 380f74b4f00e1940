"""Times bellmanjax beside its peers. Run nothing else meanwhile."""

import json
import subprocess
from pathlib import Path

import bellmanjax as bj
from benchmarks import report
from benchmarks.report import duration
from benchmarks.speed import fresh, workloads
from benchmarks.speed.targets import GROUPS, Row


def _against_particles(python: str) -> Row:
    states, y = workloads.poisson_data(5000)
    script = Path(__file__).with_name("particles_peer.py")
    request = json.dumps([workloads.POISSON.tolist(), y.tolist()])
    reply = subprocess.check_output([python, script], input=request, text=True)
    theirs, means = json.loads(reply)
    run = lambda: workloads.filter_outputs(workloads.poisson(workloads.POISSON), y)  # noqa: E731
    errors = f"{workloads.error(run()[0], states)} / {workloads.error(means, states)}"
    ours = report.side_by_side({"ours": run})["ours"]
    return Row("Poisson AR(1), n = 5,000", "particles, 1,000", ours, theirs, None, errors)


def _cells(row: Row) -> list[str]:
    ratio = row.theirs / row.ours
    verdict = "" if row.target is None else f"{row.target:.2g}, "
    verdict += "" if row.target is None else "met" if ratio >= row.target else "**missed**"
    times = [duration(row.ours), duration(row.theirs)]
    return [
        row.work,
        row.rival,
        *times,
        f"{ratio:,.{0 if ratio >= 100 else 2}f}",
        verdict,
        row.errors,
    ]


def _chart(rows: list[Row]) -> None:
    figure, ax = report.new_figure(height=0.9 + 0.3 * len(rows))
    names = [f"{row.work}  vs  {row.rival}" for row in rows]
    ratios = [row.theirs / row.ours for row in rows]
    ax.barh(names, [ratio - 1 for ratio in ratios], left=1, height=0.6, color="#1f5a96")
    ax.plot([row.target for row in rows], names, "|", color="#c4511b", ms=14, mew=2, label="target")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="rival's time / our time")
    ax.set_xticks([0.5, 1, 2, 5, 10, 20, 50], ["0.5", "1", "2", "5", "10", "20", "50"])
    ax.invert_yaxis()
    ax.legend(frameon=False, loc="lower right")
    report.save(figure, "speed.png")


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
    rows = [row for name in chosen if name in GROUPS for row in GROUPS[name]()]
    if options.particles:
        rows.append(_against_particles(options.particles))
    header = ["Work", "Rival", "Ours", "Rival's", "Ratio", "Target", "Error, ours / rival's"]
    if rows:
        report.table("Beside the peers", header, map(_cells, rows))
    if not (options.only or options.quick):
        _chart([row for row in rows if row.target is not None])
    if "unconfigured" in chosen:
        _configuration()


if __name__ == "__main__":
    main()
