"""The time to a spread of 0.2 in the log likelihood, beside cuthbert's bootstrap filter."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import adaptive, systematic
from jax.scipy import linalg, stats

import bellmanjax as bj
from benchmarks import report
from benchmarks.hard_models import VOLATILITY, Hard, ar1

GOAL, REPEATS = 0.2, 12


class Work(NamedTuple):
    """A linear Gaussian state from N(0, diag(start)). `system(x)` gives T and a root of Q."""

    log_obs: Callable[..., Any]
    system: Callable[[Any], tuple[Any, Any]]
    start: np.ndarray
    y: np.ndarray
    inputs: Any

    @property
    def model(self) -> bj.Model:
        def cov(x: Any) -> Any:
            return self.system(x)[1] @ self.system(x)[1].T

        trans = bj.LinearGaussian(lambda x: self.system(x)[0], cov)
        return bj.Model(self.log_obs, trans, bj.Gaussian(0 * self.start, self.start))


def _scalar(hard: Hard, phi: float, sigma: float, length: int) -> Work:
    system, y = (phi * np.eye(1), sigma * np.eye(1)), hard.simulate(length)
    return Work(lambda y, a: hard.log_obs(y, a[0]), lambda _: system, np.ones(1), y, 0 * y)


def volatility() -> Work:
    return _scalar(Hard(*VOLATILITY, *ar1(0, 0.98, 0.2)), 0.98, 0.2, 5000)


def outliers() -> Work:
    """A tenth of the observations are 200 times as noisy as the rest, so a guide is no help."""

    def log_obs(y: Any, a: Any) -> Any:
        sharp, wide = (stats.norm.logpdf(y, a, scale) for scale in (0.05, 10))
        return jnp.logaddexp(np.log(0.9) + sharp, np.log(0.1) + wide)

    def see(rng: np.random.Generator, a: Any) -> Any:
        return rng.normal(a, np.where(rng.random(len(a)) < 0.1, 10, 0.05))

    return _scalar(Hard(log_obs, see, *ar1(0, 0.9, 1.0)), 0.9, 1.0, 100)


def seal() -> Work:
    """Its track to the north, with the velocity's rate at 0.5 and its diffusion at 1.5."""
    from benchmarks.studies.seal import data

    y, inputs = data()
    drift, diffusion = np.array([[0, 1], [0, -0.5]]), np.diag([0, 1.5**2])
    joint = np.block([[-drift, diffusion], [0 * drift, drift.T]])
    both = np.asarray(linalg.expm(inputs["hours"].clip(max=24)[:, None, None] * joint[None]))
    T, scale = both[:, 2:, 2:].mT, np.array([0.3, 0.5, 1, 3, 2, 5])[inputs["class"]]
    x = {
        "T": T,
        "root": np.linalg.cholesky(T @ both[:, :2, 2:] + 1e-18 * np.eye(2)),
        "scale": scale,
    }

    def log_obs(y: Any, a: Any, x: Any) -> Any:
        return stats.t.logpdf(y, 3, a[0], x["scale"])

    return Work(log_obs, lambda x: (x["T"], x["root"]), np.array([100.0, 4]), y[:, 1], x)


def clouds(size: int = 30, length: int = 80) -> Work:
    rng, places = np.random.default_rng(0), np.arange(size)
    apart = 3**0.5 * np.abs(places[:, None] - places[None]) / 5
    root = np.linalg.cholesky(0.64 * (1 + apart) * np.exp(-apart))
    T, states = 0.4 * (np.eye(size) + np.eye(size, k=-1)), [np.zeros(size)]
    for _ in range(length):
        states.append(T @ states[-1] + root @ rng.normal(size=size))
    y = rng.poisson(np.exp(states[1:])).astype(float)

    def log_obs(y: Any, a: Any) -> Any:
        return stats.poisson.logpmf(y, jnp.exp(a))

    return Work(log_obs, lambda _: (T, root), np.ones(size), y, y[:, 0])


def bootstrap(work: Work, count: int) -> Callable[[Any], Any]:
    def move(key: Any, a: Any, row: Any) -> Any:
        T, root = work.system(row[1])
        return T @ a + root @ jax.random.normal(key, a.shape)

    def weigh(_: Any, a: Any, row: Any) -> Any:
        has_inputs = isinstance(work.inputs, dict)
        return jnp.sum(work.log_obs(row[0], a, *row[1:][:has_inputs]))

    def first(key: Any) -> Any:
        return work.start**0.5 * jax.random.normal(key, work.start.shape)

    resampling = adaptive.ess_decorator(systematic.resampling, 0.5)
    rule = particle_filter.build_filter(first, move, weigh, count, resampling)

    def run(key: Any) -> Any:
        one, other = jax.random.split(key)
        states = cuthbert.filter(rule, (work.y, work.inputs), rule.init_prepare(key=one), key=other)
        return states.log_normalizing_constant[-1]

    return jax.jit(run)


def guided(work: Work, model: bj.Model, count: int, key: Any) -> Any:
    options: Any = {"inputs": work.inputs, "particles": count, "progress": False}
    return bj.particle_smoother(model, work.y, key, **options).log_likelihood


def measured(run: Callable[[Any], Any]) -> tuple[float, float, float]:
    """The mean and the spread of warm calls, and the seconds that one takes."""
    keys = jax.random.split(jax.random.key(0), REPEATS + 1)
    float(run(keys[0]))
    start = time.perf_counter()
    found = np.array([float(run(key)) for key in keys[1:]])
    return found.mean(), found.std(ddof=1), (time.perf_counter() - start) / REPEATS


def row(work: Work, ours: int, theirs: int) -> list[str]:
    """A variance falls as one over the particles, so each time is scaled to the goal.

    Ours is never scaled down. Theirs runs on one core, so it is shared out over all of them.
    """
    mean, spread, seconds = measured(functools.partial(guided, work, work.model, ours))
    own = seconds * max(1, (spread / GOAL) ** 2)
    cells = [f"{mean:.2f} ± {spread:.2f}", report.duration(own)]
    mean, spread, seconds = measured(bootstrap(work, theirs))
    other = seconds * (spread / GOAL) ** 2 / jax.local_device_count()
    return [*cells, f"{mean:.2f} ± {spread:.2f}", report.duration(other), f"{other / own:.3g}"]


# The particles of each of our runs, and of the bootstrap filter.
WORKS = {volatility: (32, 2048), seal: (128, 4096), clouds: (32, 8192), outliers: (16384, 65536)}


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--only", nargs="+", default=[work.__name__ for work in WORKS])
    only = parser.parse_args().only
    bj.configure()
    warnings.simplefilter("ignore", bj.ConvergenceWarning)
    print(report.machine())
    rows = [[w.__name__, *row(w(), *counts)] for w, counts in WORKS.items() if w.__name__ in only]
    header = ["Work", "Ours", "To 0.2", "Bootstrap", "To 0.2", "Times faster"]
    report.table("Log likelihoods by particles", header, rows)


if __name__ == "__main__":
    main()
