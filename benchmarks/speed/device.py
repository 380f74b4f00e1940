"""The cloud model on whichever backend JAX finds: one series and a batch, in both precisions."""

import jax

import bellmanjax as bj
from benchmarks import report
from benchmarks.speed import workloads


def _cells(m: int, dtype: str, series: int) -> list[str]:
    model, states, y = jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, dtype), workloads.cloud(m))
    many = jax.numpy.stack([workloads.cloud(m, seed=seed)[2] for seed in range(series)])
    many = many.astype(dtype)
    one = jax.jit(lambda y: bj.filter(model, y).filtered.mean)
    # A GPU wants wide chunks; on a CPU, LAPACK takes large matrices one at a time anyway.
    batched = bj.batch(one, chunk=1 if jax.default_backend() == "cpu" else series)
    times = report.side_by_side({"one": lambda: one(y), "many": lambda: batched(many)}, rounds=3)
    return [str(m), dtype, *map(report.duration, times.values()), workloads.error(one(y), states)]


def main() -> None:
    quick = report.parser(__doc__).parse_args().quick
    bj.configure()
    print(report.machine())
    sizes, series = ([10], 4) if quick else ([10, 30, 60, 150], 16)
    rows = [_cells(m, dtype, series) for m in sizes for dtype in ("float64", "float32")]
    header = ["m", "Precision", "One series", f"{series} series", "Error"]
    report.table("Cloud model, n = 80", header, rows)


if __name__ == "__main__":
    main()
