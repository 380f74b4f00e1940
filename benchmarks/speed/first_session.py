"""What a newcomer runs, in a process of its own. It uses only names that every release has."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

import bellmanjax as bj

RNG = np.random.default_rng(0)
AR1 = {"c": 0.0, "phi": bj.Bounded(0.9, -1, 1), "sigma": bj.Positive(0.2)}
Work = tuple[Callable[[Any], Any], np.ndarray]


def _seconds(work: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work(*arguments))
    return time.perf_counter() - start


def _states(n: int, phi: float = 0.95, sigma: float = 0.25) -> np.ndarray:
    states = sigma * RNG.normal(size=n)
    for t in range(1, n):
        states[t] += phi * states[t - 1]
    return states


def _with_ar1(log_obs: Callable[..., Any]) -> Callable[..., bj.Model]:
    def build(c: Any, phi: Any, sigma: Any, **own: Any) -> bj.Model:
        return bj.Model(
            lambda y, a: log_obs(y, a, **own),
            lambda a, a_prev: stats.norm.logpdf(a, c + phi * a_prev, sigma),
            bj.Gaussian(0.0, 1.0),
        )

    return build


def _fit_print_smooth(build: Any, start: Any = None) -> Callable[[Any], Any]:
    def work(y: Any) -> Any:
        fit = bj.fit(build, y, start)
        return str(fit), fit.smooth().smoothed.interval(0.95)

    return work


def counts() -> Work:
    build = _with_ar1(lambda y, a: stats.poisson.logpmf(y, jnp.exp(a)))
    return _fit_print_smooth(build, AR1), RNG.poisson(np.exp(1 + np.sin(np.arange(510) / 20)))


def _monthly() -> np.ndarray:
    return RNG.poisson(np.exp(3 + _states(190, 1, 0.05) + 0.4 * np.sin(np.arange(190) * np.pi / 6)))


def seasonal() -> Work:
    parts = bj.components.Level() + bj.components.Seasonal(12)

    def work(y: Any) -> Any:
        fit = bj.fit(bj.components.Structural(parts, bj.families.Poisson), y)
        return str(fit), fit.smooth(), fit.forecast(12).y.interval(), fit.residuals()

    return work, _monthly()


def volatility() -> Work:
    build = _with_ar1(lambda y, a, nu: stats.t.logpdf(y, nu, 0, jnp.exp(a / 2)))
    y = np.exp(_states(1010) / 2) * RNG.standard_t(8, 1010)
    return _fit_print_smooth(build, AR1 | {"nu": bj.Bounded(8.0, 2, np.inf)}), y


def growth() -> Work:
    def build(log_r: Any, log_theta: Any, log_K: Any, log_Q: Any, log_R: Any) -> bj.Model:
        def log_trans(x: Any, x_prev: Any) -> Any:
            rate = jnp.exp(log_r) * (1 - jnp.exp(jnp.exp(log_theta) * (x_prev - log_K)))
            return stats.norm.logpdf(x, x_prev + rate, jnp.exp(log_Q / 2))

        log_obs = lambda y, x: stats.norm.logpdf(y, x, jnp.exp(log_R / 2))  # noqa: E731
        return bj.Model(log_obs, log_trans, bj.Diffuse())

    x = [3.0]
    for _ in range(209):
        x.append(x[-1] + 0.1 * (1 - np.exp(2 * (x[-1] - 6.7))) + 0.09 * RNG.normal())
    start = {"log_r": -2.0, "log_theta": 0.0, "log_K": 6.0, "log_Q": -4.0, "log_R": -3.0}
    return _fit_print_smooth(build, start), RNG.normal(x, 0.2)


def leverage() -> Work:
    from skfolio.datasets import load_sp500_index

    prices = load_sp500_index().loc[:"2020-01-15"].to_numpy()[:, 0]
    return lambda y: str(bj.fit(bj.models.LeverageSV(3), y)), 100 * np.diff(np.log(prices))


def again(name: str, more_rows: int, cache: str | bool = False) -> dict[str, Any]:
    """The first time, and then with one more row each time."""
    bj.configure(cache=cache)
    work, y = globals()[name]()
    times = [_seconds(work, y[: len(y) - 10 + k]) for k in range(more_rows + 1)]
    return {"first": times[0], "later": times[1:]}


def awkward(name: str) -> dict[str, Any]:
    """Densities with long derivatives, written as `fit` advises."""
    bj.configure()
    states = _states(300)
    shares = RNG.beta(20 * (mean := 1 / (1 + np.exp(-states))), 20 * (1 - mean))

    def log_obs(y: Any, a: Any, k: Any) -> Any:
        p, q = k * jax.nn.sigmoid(a), k * jax.nn.sigmoid(-a)
        if name == "beta":
            log_beta = special.gammaln(p) + special.gammaln(q) - special.gammaln(k)
            return (p - 1) * jnp.log(y) + (q - 1) * jnp.log1p(-y) - log_beta
        if name == "constant covariance":
            return stats.multivariate_normal.logpdf(y, a * jnp.ones(2), jnp.eye(2) / k + 0.5)
        variance, shared = jnp.exp(a) + 1 / k, 0.5 * jnp.exp(a)
        second = shared / variance * y[0], jnp.sqrt(variance - shared**2 / variance)
        return stats.norm.logpdf(y[0], 0, jnp.sqrt(variance)) + stats.norm.logpdf(y[1], *second)

    pairs = np.exp(states / 2)[:, None] * RNG.normal(size=(300, 2)) @ [[1, 0.5], [0, 0.87]]
    y = pairs + 0.3 * RNG.normal(size=(300, 2)) if name != "beta" else shares
    return {"first": _seconds(bj.fit, _with_ar1(log_obs), y, AR1 | {"k": bj.Positive(10.0)})}


def warm() -> dict[str, Any]:
    """A fit of 5,000 counts, once it is compiled."""
    bj.configure()
    build = _with_ar1(lambda y, a: stats.poisson.logpmf(y, jnp.exp(a)))
    y = RNG.poisson(np.exp(_states(5000)))
    return {"median": np.median([_seconds(bj.fit, build, y, AR1) for _ in range(16)][1:])}


def many() -> dict[str, Any]:
    """Separate fits of 1,000 series, once they are compiled, in whichever chunks are quicker."""
    bj.configure()
    build = _with_ar1(lambda y, a: stats.poisson.logpmf(y, jnp.exp(a)))
    y = RNG.poisson(np.exp([_states(500) for _ in range(1000)])).astype(float)
    runs = [bj.batch(lambda y: bj.fit(build, y, AR1).params, chunk=size) for size in (1, 56)]
    return {"median": min(np.median([_seconds(run, y) for _ in range(4)][1:]) for run in runs)}


def peer() -> dict[str, Any]:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    def work(y: Any) -> Any:
        fit = UnobservedComponents(np.log(y + 0.5), "llevel", seasonal=12).fit(disp=False)
        return str(fit.summary()), fit.smoothed_state, fit.get_forecast(12).conf_int(), fit.resid

    return {"first": _seconds(work, _monthly()[:180])}


def growing(refits: int) -> dict[str, Any]:
    """The memory in use after the first and the last of many fits."""
    bj.configure()
    (work, y), used = counts(), []
    for length in range(50, 50 + refits):
        work(y[:length])
        used.append(int(Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0]))
    return {"gib": [used[0] / 2**20, used[-1] / 2**20]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    task, *arguments = json.loads(sys.argv[1])
    print(json.dumps(globals()[task](*arguments)))
