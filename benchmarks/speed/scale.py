"""How time and memory grow with the length of a series, the size of the state and of a batch."""

import functools

import bellmanjax as bj
from benchmarks import report
from benchmarks.report import duration
from benchmarks.speed import fresh, workloads


def main() -> None:
    quick = report.parser(__doc__).parse_args().quick
    bj.configure()
    print(report.machine())

    def timed(task: str, *arguments: object) -> str:
        result = fresh.measure(task, *arguments)
        return f"{duration(result['seconds'])}, {result['peak_gib']:.2f} GiB"

    verbs = ("log_likelihood", "smooth")
    lengths = [10**4] if quick else [10**4, 10**5, 10**6]
    rows = [[f"{n:,}", *(timed("long_series", verb, n) for verb in verbs)] for n in lengths]
    report.table("Length: warm time and peak memory", ["n", *verbs], rows)

    model, sizes = workloads.poisson(workloads.POISSON), [10] if quick else [10, 100, 1000, 10_000]
    run = bj.batch(lambda y: bj.log_likelihood(model, y))
    works = {f"{s:,}": functools.partial(run, workloads.poisson_data(1000, s)[1]) for s in sizes}
    times = report.side_by_side(works, rounds=3)
    report.table("Batch: likelihoods of 1,000 steps", list(times), [map(duration, times.values())])

    series, m, n = (2000, 20, 200) if quick else (100_000, 150, 5000)
    rows = [
        [f"{series:,} likelihoods of 1,000 steps", timed("many_likelihoods", series, 1000)],
        [f"Cloud gradient, m = {m}, n = {n:,}", timed("cloud_gradient", m, n)],
    ]
    report.table("Large jobs: first call and peak memory", ["Work", "Measured"], rows)


if __name__ == "__main__":
    main()
