"""Error against time for each method, measured from the exact filter on a grid."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

import bellmanjax as bj
from benchmarks import report
from benchmarks.grid import grid_filter
from benchmarks.hard_models import HARD
from benchmarks.paper.designs import DESIGNS, Design
from benchmarks.speed import workloads

LENGTH = 5000
_COSTED = [
    "Poisson",
    "Bernoulli",
    "Volatility",
    "t(3) noise",
    "t(3) shocks",
    "Ricker",
    "Double well",
]


def _filter(model: bj.Model, order: Any, y: Any) -> tuple[Any, Any]:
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


def _cost_of_moments(name: str) -> list[str]:
    hard = HARD[name]
    y, model = hard.simulate(LENGTH), hard.model

    def work(order: Any) -> Any:
        run = jax.jit(lambda y: _filter(model, order, y))
        return lambda: run(y)

    times = report.side_by_side({"first": work(1), "moments": work("auto")}, rounds=15)
    return [name, *map(report.duration, times.values()), f"{times['moments'] / times['first']:.1f}"]


def _bootstrap(particles: int, y: Any, key: Any) -> tuple[Any, Any]:
    """A particle filter that stays compiled. cuthbert's calls the host at every step."""
    c, phi, sigma = workloads.POISSON

    def step(states: Any, row: Any) -> tuple[Any, Any]:
        count, (move_key, pick_key) = row
        states = c + phi * states + sigma * jax.random.normal(move_key, states.shape)
        log_weights = workloads.log_poisson(count, states)
        weights = jax.nn.softmax(log_weights)
        levels = (jnp.arange(particles) + jax.random.uniform(pick_key)) / particles
        picked = states[jnp.searchsorted(jnp.cumsum(weights), levels)]
        return picked, (weights @ states, jax.nn.logsumexp(log_weights) - np.log(particles))

    first, rest = jax.random.split(key)
    rows = (y, jax.random.split(rest, (len(y), 2)))
    means, terms = jax.lax.scan(step, jax.random.normal(first, (particles,)), rows)[1]
    return means, terms.sum()


def _contenders(model: bj.Model, quick: bool) -> dict[str, Any]:
    """Each gives filtered means, or NaN, and a log likelihood."""

    def sampled(y: Any, key: Any) -> tuple[float, Any]:
        return np.nan, bj.importance_sample(model, y, key, 200).log_likelihood

    works = {f"order {k}": lambda y, key, k=k: _filter(model, k, y) for k in (1, 2)}
    works["default"] = lambda y, key: _filter(model, "auto", y)
    works["joint mode"] = lambda y, key: (np.nan, bj.joint_mode(model, y).log_likelihood)
    works["importance, 200 draws"] = sampled
    for count in [100] if quick else [100, 1000, 10_000]:
        works[f"{count:,} particles"] = functools.partial(_bootstrap, count)
    return {name: jax.jit(work) for name, work in works.items()}


def _frontier(quick: bool) -> dict[str, Any]:
    """Each method's seconds and its two errors."""
    n, series = 1000, 2 if quick else 8
    model, data = workloads.poisson(workloads.POISSON), workloads.poisson_data(n, series)[1]
    grid = functools.partial(grid_filter, workloads.log_poisson, *workloads.POISSON, variance=1.0)
    exact, keys = list(map(jax.jit(grid), data)), jax.random.split(jax.random.key(0), series)
    works = _contenders(model, quick)
    firsts = {name: functools.partial(work, data[0], keys[0]) for name, work in works.items()}
    times = report.side_by_side(firsts, rounds=3)

    def errors(work: Any) -> Any:
        pairs = zip(map(work, data, keys), exact, strict=True)
        gaps = [[np.abs(run[k] - truth[k]).mean() for k in range(2)] for run, truth in pairs]
        return np.mean(gaps, axis=0)

    return {name: (times[name], *errors(work)) for name, work in works.items()}


def _chart(points: dict[str, Any]) -> None:
    figure, axes = report.new_figure(2)
    for k, (ax, title) in enumerate(zip(axes, ["filtered mean", "log likelihood"], strict=True), 1):
        for name, point in points.items():
            place, lift = (point[0], point[k]), -13 if name in ("joint mode", "order 2") else 6
            if np.isfinite(point[k]):
                ax.plot(*place, "o", color="#c4511b" if "particles" in name else "#1f5a96")
                ax.annotate(name, place, (0, lift), textcoords="offset points", ha="center", size=8)
        ax.set(xscale="log", yscale="log", xlabel="seconds", ylabel=f"error of the {title}")
        ax.margins(0.2, 0.12)
    report.save(figure, "methods.png")


def main() -> None:
    quick = report.parser(__doc__).parse_args().quick
    bj.configure()
    print(report.machine())
    rows = [_orders(design) for design in tqdm(list(DESIGNS.values())[: 1 if quick else None])]
    header = ["Model", "Order 1", "Order 2", "Times closer", "Times the cost"]
    report.table("Mean distance from the exact filtered mean", header, rows)
    rows = map(_cost_of_moments, _COSTED[: 1 if quick else None])
    report.table(
        f"Filtering {LENGTH:,} steps", ["Model", "Order 1", "Default", "Times the cost"], rows
    )
    points = _frontier(quick)
    rows = [
        [name, report.duration(time), *(f"{e:.4f}".replace("nan", "") for e in errors)]
        for name, (time, *errors) in points.items()
    ]
    header = ["Method", "Time", "Error of the filtered mean", "Error of the log likelihood"]
    report.table("Poisson AR(1), n = 1,000", header, rows)
    if not quick:
        _chart(points)


if __name__ == "__main__":
    main()
