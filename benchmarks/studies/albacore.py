"""South Atlantic albacore: Meyer and Millar's (1999) surplus production model and priors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import stats

import bellmanjax as bj
from benchmarks import report
from benchmarks.studies import runner

# In thousands of tonnes a year, and as a share of the unfished stock.
QUOTAS, LIMIT, YEARS = (15, 19), 0.2, 10


def stock(r: Any, K: Any, q: Any, sigma: Any, tau: Any) -> bj.Model:
    def grown(a: Any, catch: Any) -> Any:
        P = jnp.exp(a)
        return jnp.log(jnp.maximum(P + r * P * (1 - P) - catch / K, 0.001))

    index = bj.Signal(bj.families.Normal(tau**2), d=jnp.log(q * K))
    return bj.Model(index, bj.NonlinearGaussian(grown, sigma**2), bj.Gaussian(0.0, 0.0))


def log_prior(r: Any, K: Any, sigma: Any, tau: Any) -> Any:
    """A density of the parameters' logs."""
    sizes = stats.norm.logpdf(jnp.log(r), -1.38, 3.845**-0.5)
    sizes += stats.norm.logpdf(jnp.log(K), 5.043, 3.760**-0.5)
    noises = (sigma, 3.786, 0.01022), (tau, 1.709, 0.008614)
    return sizes - sum(2 * shape * jnp.log(s) + scale / s**2 for s, shape, scale in noises)


def data() -> tuple[pd.Series, pd.Series, float]:
    """The log index, the catch of the year before, and the last catch."""
    table = runner.read("albacore.csv", index_col="year")
    return np.log(table["cpue"]), table["catch"].shift(fill_value=0.0), table["catch"].iloc[-1]


def risk(fit: Any, quota: float) -> tuple[Any, float]:
    """A forecast, and the chance that the stock ever falls below the limit."""
    ahead = fit.forecast(YEARS, inputs=np.array([data()[2], *[quota] * (YEARS - 1)]))
    return ahead, np.mean(np.min(ahead.state_draws, axis=1) < np.log(LIMIT))


def study(quick: bool) -> tuple[Any, Any]:
    y, catches, _ = data()
    guesses = {"r": 0.3, "K": 270.0, "q": 0.25, "sigma": 0.05, "tau": 0.1}
    start = {name: bj.Positive(value) for name, value in guesses.items()}
    fit = bj.fit(stock, y, start, inputs=catches, log_prior=log_prior)
    past, (figure, axes) = fit.smooth().smoothed, report.new_figure(len(QUOTAS))
    print(f"Depletion in {y.index[-1]}: {np.exp(past.mean[-1]):.3f}, published 0.325")
    for ax, quota in zip(axes, QUOTAS, strict=True):
        ahead, chance = risk(fit, quota)
        years = np.arange(y.index[0], y.index[-1] + YEARS + 1)
        later = np.quantile(ahead.state_draws, [0.025, 0.5, 0.975], axis=0)
        lower, upper = past.interval()
        low, middle, high = np.exp(np.hstack([[lower, past.mean, upper], later]))
        ax.fill_between(years, low, high, alpha=0.25, linewidth=0)
        ax.plot(years, middle)
        ax.axhline(LIMIT, color="grey", linestyle=":")
        ax.set(title=f"Quota {quota} kt: {chance:.0%} risk", ylabel="Depletion", ylim=(0, 1.15))
        print(ax.get_title(), f"of a depletion below {LIMIT} within {YEARS} years")
    return fit, figure


if __name__ == "__main__":
    runner.run("albacore", study)
