"""Error against time for each method, measured from the exact filter on a grid."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

import bellmanjax as bj
from benchmarks import report
from benchmarks.paper.designs import DESIGNS, Design
from benchmarks.quadrature import grid_filter
from benchmarks.speed import peers, workloads

LENGTH = 5000


def _filter(model: bj.Model, order: int, y: Any) -> tuple[Any, Any]:
    result = bj.filter(model, y, method=bj.Method(order=order))
    return result.filtered.mean, result.log_likelihood


def _orders(design: Design) -> list[str]:
    model, truth = design(**design.truth), list(design.truth.values())
    y = bj.simulate(model, jax.random.key(0), LENGTH).y
    exact = jax.jit(functools.partial(grid_filter, model.obs.log_density, *truth[:3]))(y)[0]
    works = {
        str(order): functools.partial(jax.jit(_filter, static_argnums=1), model, order, y)
        for order in (1, 2)
    }
    first, second = (np.abs(work()[0] - exact).mean() for work in works.values())
    times = report.side_by_side(works)
    return [
        design.name,
        f"{first:.4f}",
        f"{second:.4f}",
        f"{first / second:.1f}",
        f"{times['2'] / times['1']:.2f}",
    ]


def _contenders(model: bj.Model, quick: bool) -> dict[str, Any]:
    """Each gives filtered means, or None, and a log likelihood."""

    def sampled(y: Any, key: Any) -> tuple[None, Any]:
        return None, bj.importance_sample(model, y, key, 200).log_likelihood

    works = {f"order {k}": lambda y, key, k=k: _filter(model, k, y) for k in (1, 2)}
    works["joint mode"] = lambda y, key: (None, bj.joint_mode(model, y).log_likelihood)
    works["importance, 200 draws"] = sampled
    for count in [100] if quick else [100, 1000, 10_000]:
        works[f"{count:,} particles"] = lambda y, key, count=count: peers.cuthbert_particles(
            workloads.POISSON, y, count
        )
    return {name: jax.jit(work) for name, work in works.items()}


def _frontier(quick: bool) -> None:
    n, series = 1000, 2 if quick else 8
    model, data = workloads.poisson(workloads.POISSON), workloads.poisson_data(n, series)[1]
    grid = jax.jit(
        functools.partial(grid_filter, workloads.log_poisson, *workloads.POISSON, variance=1.0)
    )
    exact, keys, points = [grid(y) for y in data], jax.random.split(jax.random.key(0), series), {}
    for name, work in _contenders(model, quick).items():
        runs = [work(y, key) for y, key in zip(data, keys, strict=True)]
        gaps = [
            (
                jnp.nan if run[0] is None else np.abs(run[0] - truth[0]).mean(),
                abs(run[1] - truth[1]),
            )
            for run, truth in zip(runs, exact, strict=True)
        ]
        time = report.side_by_side({name: functools.partial(work, data[0], keys[0])}, rounds=2)[
            name
        ]
        points[name] = (time, *np.mean(gaps, axis=0))
    rows = [
        [name, report.duration(t), *(f"{e:.4f}".replace("nan", "") for e in errors)]
        for name, (t, *errors) in points.items()
    ]
    report.table(
        "Poisson AR(1), n = 1,000", ["Method", "Time", "Filtered mean", "Log likelihood"], rows
    )
    if quick:
        return
    figure, axes = report.new_figure(2)
    for k, (ax, title) in enumerate(zip(axes, ["filtered mean", "log likelihood"], strict=True), 1):
        for name, point in points.items():
            if np.isfinite(point[k]):
                ax.plot(
                    point[0], point[k], "o", color="#c4511b" if "particles" in name else "#1f5a96"
                )
                ax.annotate(
                    name,
                    (point[0], point[k]),
                    (0, 6),
                    textcoords="offset points",
                    ha="center",
                    size=8,
                )
        ax.set(
            xscale="log", yscale="log", xlabel="seconds", ylabel=f"absolute error of the {title}"
        )
        ax.margins(0.17, 0.12)
    report.save(figure, "methods.png")


def main() -> None:
    quick = report.parser(__doc__).parse_args().quick
    bj.configure()
    print(report.machine())
    rows = [_orders(design) for design in tqdm(list(DESIGNS.values())[: 1 if quick else None])]
    header = ["Model", "Order 1", "Order 2", "Times closer", "Times the cost"]
    report.table("Mean distance from the exact filtered mean", header, rows)
    _frontier(quick)


if __name__ == "__main__":
    main()
