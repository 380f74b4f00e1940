"""The cloud model: error against dimension beside a particle filter, and the real counts."""

import time
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

import bellmanjax as bj
from benchmarks import report
from benchmarks.data import data_file
from benchmarks.paper import PAPER, published
from benchmarks.speed.workloads import cloud


def bootstrap_medians(model: bj.Model, y: Any, particles: int) -> np.ndarray:
    rng, first = np.random.default_rng(0), bj.filter(model, y).predicted
    T = np.asarray(model.trans.T)
    c = np.asarray(model.trans.c)
    root = np.linalg.cholesky(model.trans.Q)
    states = rng.multivariate_normal(first.mean[0], first.cov[0], particles)
    medians = []
    for counts in np.asarray(y):
        log_weights = states @ counts - np.exp(states).sum(axis=1)
        shares = np.cumsum(np.exp(log_weights - log_weights.max()))
        levels = (np.arange(particles) + rng.uniform()) / particles
        states = states[np.searchsorted(shares / shares[-1], levels)]
        medians.append(np.median(states, axis=0))
        states = c + states @ T.T + rng.normal(size=states.shape) @ root.T
    return np.array(medians)


def _dimension(m: int, series: int, few: int, particles: int) -> list[float]:
    """Errors of order 1, order 2 and the particle filter, then the first's and last's seconds."""
    samples = [cloud(m, seed=seed) for seed in range(series)]

    def bellman(order: int) -> Any:
        return lambda model, y: bj.filter(model, y, method=bj.Method(order=order)).filtered.mean

    errors, times = [], []
    methods = [(bellman(1), series), (bellman(2), series)]
    for run, count in [*methods, (lambda model, y: bootstrap_medians(model, y, particles), few)]:
        each = []
        for model, states, y in samples[:count]:
            start = time.perf_counter()
            each.append((np.abs(run(model, y) - states).mean(), time.perf_counter() - start))
        errors.append(np.mean(each, axis=0)[0])
        times.append(np.median(each, axis=0)[1])
    return [*errors, times[0], times[2]]


def simulation(quick: bool) -> None:
    sizes, *design = (
        ([10, 30], 3, 1, 1000) if quick else ([10, 30, 60, 90, 120, 150], 100, 3, 10**4)
    )
    rows = np.array([_dimension(m, *design) for m in tqdm(sizes, unit=" sizes")])
    cells = [
        [m, *(f"{error:.3f}" for error in row[:3])] for m, row in zip(sizes, rows, strict=True)
    ]
    header = ["m", "Bellman (paper: about 0.34)", "Order 2", f"{design[2]:,} particles"]
    report.table("Mean absolute error of the filtered states", header, cells)
    if quick:
        return
    figure, axes = report.new_figure(2, 3)
    for ax, columns in zip(axes, (rows[:, [0, 2]], rows[:, 3:]), strict=True):
        ax.plot(sizes, columns[:, 0], "o-", color="#1f5a96", label="Bellman filter")
        ax.plot(sizes, columns[:, 1], "s-", color="#c4511b", label="10,000 particles")
        ax.set(xlabel="state dimension m", xticks=sizes)
    axes[0].set(ylabel="mean absolute error", ylim=(0, None))
    axes[1].set(ylabel="seconds per series", yscale="log")
    axes[0].legend(frameon=False)
    report.save(figure, "cloud.png")


def split(counts: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Hold out a tenth of each period's cells."""
    ranks = np.random.default_rng(seed).random(counts.shape).argsort(axis=1)
    hidden = ranks < counts.shape[1] // 10
    return np.where(hidden, np.nan, counts), np.where(hidden, counts, np.nan)


def expanding_nowcasts(build: Any, seen: np.ndarray, every: int) -> bj.Gaussian:
    """Filtered states under parameters that are refitted every few periods, on data until then."""
    start, pieces, times = build.start(seen[:every]), [], np.arange(len(seen))[:, None]
    for end in range(every, len(seen) + 1, every):
        fit = bj.fit(build, np.where(times < end, seen, np.nan), start, method=PAPER)
        kept = slice(0 if end == every else end - 1, end - 1 + every)
        filtered = bj.filter(fit.model, seen, method=PAPER).filtered
        pieces.append(jax.tree.map(lambda leaf, kept=kept: leaf[kept], filtered))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)


def real_counts(counts: np.ndarray, quick: bool) -> None:
    def numbers(values: Any) -> list[str]:
        return [f"{float(value):.3f}" for value in values]

    def spans(rows: Any) -> list[str]:
        ends = zip(numbers(np.min(rows, axis=0)), numbers(np.max(rows, axis=0)), strict=True)
        return [low if low == high else f"{low} to {high}" for low, high in ends]

    def full_sample(build: Any, seed: int) -> list[Any]:
        seen, hidden = split(counts, seed)
        fit = bj.fit(build, seen, method=PAPER)
        score = build.score(fit.filter().filtered, hidden)
        return [
            *list(fit.params.values())[:6],
            score["mse"],
            score["crps"],
            fit.params.get("sigma_xi", 0),
        ]

    m, splits = counts.shape[1], 1 if quick else 5
    standard = bj.models.Cloud(m, diffuse=True)
    rows = [
        [
            f"All cells, {name} start",
            *numbers(bj.fit(build, counts, method=PAPER).params.values()),
            "",
            "",
            "",
        ]
        for name, build in [("diffuse", standard), ("stationary", bj.models.Cloud(m))]
    ]
    fits = [full_sample(standard, seed) for seed in tqdm(range(splits), unit=" splits")]
    rows.append([f"{splits} splits", *spans(fits)[:8], ""])
    rows.append(["Paper's split", *numbers(published.CLOUD_STANDARD), ""])
    if not quick:
        rows.append(
            [
                "Overdispersed, 1 split",
                *numbers(full_sample(bj.models.Cloud(m, True, diffuse=True), 0)),
            ]
        )
        rows.append(["Overdispersed, paper", *numbers([*published.CLOUD_OVERDISPERSED, 0])])
        scores = []
        for seed in tqdm(range(3), unit=" expanding windows"):
            seen, hidden = split(counts, seed)
            scores.append(
                list(standard.score(expanding_nowcasts(standard, seen, 10), hidden).values())
            )
        rows.append(["Expanding window, 3 splits", *[""] * 6, *spans(scores), ""])
        rows.append(["Expanding window, paper", *[""] * 6, *numbers(published.CLOUD_EXPANDING), ""])
    header = ["Fit", "c", "gamma1", "gamma2", "gamma3", "tau", "lam", "MSE", "CRPS", "sigma_xi"]
    report.table("The real counts", header, rows)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--only", choices=["simulation", "counts"])
    options = parser.parse_args()
    bj.configure()
    if options.only != "counts":
        simulation(options.quick)
    if options.only == "simulation":
        return
    if path := data_file("cloud_counts.csv"):
        real_counts(np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:], options.quick)
    else:
        print("Skipping the real counts: BELLMANJAX_DATA names no folder with cloud_counts.csv.")


if __name__ == "__main__":
    main()
