"""How time and memory grow with the length of a series, the size of the state and of a batch."""

import functools

import jax

import bellmanjax as bj
from benchmarks import report
from benchmarks.report import duration
from benchmarks.speed import fresh, workloads


def _growth(m: int, n: int = 50) -> list[str]:
    _, pairs, wins = workloads.ratings(m, n)
    parts = bj.components.Trend() + bj.components.Seasonal(m - 1)
    build = bj.components.Structural(parts, bj.families.Poisson, variance=100.0)
    counts = workloads.seasonal(n)[1]

    def of_ratings(q: float) -> jax.Array:
        return bj.log_likelihood(workloads.rating_model(m, q), wins, inputs=pairs)

    def of_seasons(sigma: float) -> jax.Array:
        model = build(sigma_level=sigma, sigma_slope=sigma, sigma_seasonal=sigma)
        return bj.log_likelihood(bj.Model(model.obs, model.trans, model.init), counts)

    works = [jax.jit(g) for f in (of_ratings, of_seasons) for g in (f, jax.grad(f))]
    times = report.side_by_side({k: functools.partial(f, 0.01) for k, f in enumerate(works)}, 15)
    return [f"{m:,}", *(f"{1e6 * time / n:,.0f} µs" for time in times.values())]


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

    rows = [_growth(m) for m in ([10] if quick else [50, 200, 1000])]
    header = ["m", "Ratings", "Their gradient", "Trend and seasons", "Their gradient"]
    report.table("Size of the state: time per step of the likelihood", header, rows)

    series, m, n = (2000, 20, 200) if quick else (100_000, 150, 5000)
    rows = [
        [f"{series:,} likelihoods of 1,000 steps", timed("many_likelihoods", series, 1000)],
        [f"Cloud gradient, m = {m}, n = {n:,}", timed("cloud_gradient", m, n)],
    ]
    large = {"ratings": "1,000 ratings, 20,000 games", "hours": "168 seasons, 17,520 hours"}
    for name in [] if quick else large:
        for verb in ("filter", "smooth"):
            rows.append(
                [f"{large[name]}: {verb}, variances only", timed("large_state", name, verb)]
            )
    report.table("Large jobs: first call and peak memory", ["Work", "Measured"], rows)


if __name__ == "__main__":
    main()
