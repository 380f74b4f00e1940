"""The cloud model, a batch and a long series beside dynamax, on whichever backend JAX finds."""

import functools

import jax
import jax.numpy as jnp

import bellmanjax as bj
from benchmarks import report
from benchmarks.speed import peers, workloads


def _cells(m: int, dtype: str, series: int, rounds: int) -> list[str]:
    model, states, y = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), workloads.cloud(m))
    many = jnp.stack([workloads.cloud(m, seed=seed)[2] for seed in range(series)]).astype(dtype)
    first = bj.filter(model, y[:1]).predicted
    system = (model.trans.T, model.trans.Q, model.trans.c, first.mean[0], first.cov[0])
    dynamax = peers.load_dynamax()
    ours = jax.jit(lambda y: bj.filter(model, y).filtered.mean)
    theirs = jax.jit(lambda y: dynamax(*system, y)[0])
    # A GPU wants wide chunks. On a CPU, batched calls to LAPACK gain nothing and can hang.
    chunk = 1 if jax.default_backend() == "cpu" else series
    runs = [(f, y) for f in (ours, theirs)]
    runs += [(bj.batch(f, chunk=chunk), many) for f in (ours, theirs)]
    with jax.enable_x64(dtype == "float64"):
        works = {k: functools.partial(*run) for k, run in enumerate(runs)}
        times = report.side_by_side(works, rounds).values()
        errors = " / ".join(workloads.error(f(y), states) for f in (ours, theirs))
    return [str(m), dtype, *map(report.duration, times), errors]


def _counts(n: int, series: int | None, dtype: str, rounds: int) -> list[str]:
    """A batch fills a device with its members, and one long series with its blocks."""
    states, y = workloads.poisson_data(n, series)
    params, dynamax = workloads.POISSON.astype(dtype), peers.load_dynamax_scalar()
    with jax.enable_x64(dtype == "float64"):
        ours = lambda y: workloads.filter_outputs(workloads.poisson(params), y)  # noqa: E731
        runs = [ours, functools.partial(dynamax, params)]
        runs = [bj.batch(ours), jax.jit(jax.vmap(runs[1]))] if series else map(jax.jit, runs)
        works = {k: functools.partial(f, jnp.asarray(y, dtype)) for k, f in enumerate(runs)}
        times = report.side_by_side(works, rounds).values()
        errors = " / ".join(workloads.error(work()[0], states) for work in works.values())
    return [f"{series or 1:,} of {n:,}", dtype, *map(report.duration, times), errors]


def main() -> None:
    quick = report.parser(__doc__).parse_args().quick
    bj.configure()
    print(report.machine())
    sizes, series, rounds = ([10], 4, 3) if quick else ([10, 60, 150], 4, 15)
    rows = [_cells(m, dtype, series, rounds) for m in sizes for dtype in ("float64", "float32")]
    header = ["m", "Precision", "Ours", "dynamax", f"Ours, {series} series", "dynamax"]
    report.table("Cloud model, n = 80", [*header, "Error, ours / dynamax"], rows)
    shapes = [(200, 16), (5000, None)] if quick else [(5000, 1024), (10**6, None)]
    rows = [_counts(*shape, dtype, rounds) for shape in shapes for dtype in ("float64", "float32")]
    report.table("Counts", ["Series", *header[1:4], "Error, ours / dynamax"], rows)


if __name__ == "__main__":
    main()
