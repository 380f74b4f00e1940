"""Work that is timed in a fresh process, here and at the last release. It prints its seconds."""

import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import bellmanjax as bj
from bellmanjax.components import Level, Seasonal, Structural


def _seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def update() -> float:
    model = bj.Model(bj.families.Poisson(), bj.LinearGaussian(0.9, 0.1))
    state = bj.filter(model, [1, 2, 0]).state
    one = lambda: bj.update(model, state, 2.0).filtered.mean.block_until_ready()  # noqa: E731
    return statistics.median(_seconds(one) for _ in range(2000))


def lee_carter() -> float:
    """Deaths at 90 ages in 45 years. Each log rate is `base + loading * index`."""
    rng, ages = np.random.default_rng(0), np.arange(90)
    base, loading = 3 + 0.06 * ages, 1.5 - ages / 90
    index = np.cumsum(rng.normal(-0.02, 0.03, 45))
    y = rng.poisson(np.exp(base + index[:, None] * loading)).astype(float)

    def build(base: Any, loading: Any, drift: Any, sigma: Any) -> bj.Model:
        obs = bj.Signal(bj.families.Poisson(), (loading / jnp.mean(loading))[:, None], base)
        return bj.Model(obs, bj.LinearGaussian(1.0, sigma**2, drift), bj.Gaussian(0.0, 1e-4))

    def work() -> None:
        shares = bj.Fixed(np.ones(90), where=ages == 0)
        start = {"base": np.log(y[:3].mean(axis=0)), "loading": shares, "drift": 0.0}
        fit = bj.fit(build, y, start | {"sigma": bj.Positive(0.05)})
        assert fit.converged
        np.asarray(fit.residuals().values), np.asarray(fit.forecast(30).y.interval(0.9))

    return _seconds(work)


def seasonal() -> float:
    months = np.arange(144)
    rate = np.exp(2 + 0.5 * np.sin(months / 30) + 0.4 * np.sin(2 * np.pi * months / 12))
    y = np.random.default_rng(0).poisson(rate)

    def work() -> None:
        fit = bj.fit(Structural(Level() + Seasonal(12), bj.families.Poisson), y).refine()
        str(fit), np.asarray(fit.smooth().smoothed.mean), np.asarray(fit.forecast(12).y.interval())
        str(fit.residuals())

    return _seconds(work)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    bj.configure()
    print(globals()[sys.argv[1]]())
