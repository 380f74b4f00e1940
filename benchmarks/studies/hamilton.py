"""Recessions as a regime of US growth (Hamilton, 1989), and a log variance as a grid of regimes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import stats

import bellmanjax as bj
from benchmarks import report
from benchmarks.studies import runner

START = {"stay": bj.Bounded([0.8, 0.8], 0, 1), "means": [-0.5, 1.0], "sigma": bj.Positive(1.0)}


def growth(stay: Any, means: Any, sigma: Any) -> bj.Switching:
    chances = [[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]
    chain = bj.MarkovChain(chances, values=means)
    return bj.Switching(lambda mean: lambda y: stats.norm.logpdf(y, mean, sigma), chain)


def data() -> pd.Series:
    values = runner.read("hamilton_gnp.csv").iloc[:, -1].to_numpy()
    return pd.Series(values, pd.period_range("1951Q2", periods=len(values), freq="Q"))


def drifting_rule(shocks: Any, volatility: Any) -> bj.Switching:
    """A regression whose coefficients and log variance are random walks."""
    start = bj.Gaussian(np.array([0, 0, 0, 0.9]), np.array([1, 0.25, 0.25, 0.25]))

    def regime(log_variance: Any) -> bj.Model:
        obs = bj.Signal(bj.families.Normal(jnp.exp(log_variance)), Z=lambda x: x)
        return bj.Model(obs, bj.LinearGaussian(1.0, shocks**2), start)

    def log_trans(h: Any, h_prev: Any) -> Any:
        return stats.norm.logpdf(h, h_prev, volatility)

    chain = bj.MarkovChain.on_grid(np.linspace(-10, 4, 20), log_trans, bj.Gaussian(-1.0, 1.0))
    return bj.Switching(regime, chain)


def regression_with_volatility() -> Any:
    """The bill rate on inflation, unemployment and its own lag."""
    macro = runner.read("us_macro.csv")[["inf", "une", "tbi"]] - pd.Series(
        {"inf": 4, "une": 6, "tbi": 5}
    )
    x = np.c_[np.ones(len(macro)), macro["inf"], macro["une"], macro["tbi"].shift()][1:]
    start = {"shocks": bj.Positive(np.full(4, 0.02)), "volatility": bj.Positive(0.3)}
    return bj.fit(drifting_rule, macro["tbi"].to_numpy()[1:], start, inputs=x)


def study(quick: bool) -> tuple[Any, Any]:
    fit, (figure, ax) = bj.fit(growth, data(), START), report.new_figure(height=2.6)
    bj.plot.regimes(fit.smooth(), names=["recession", "growth"], ax=ax)
    return fit, figure


def beside_statsmodels() -> None:
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    y = data().to_numpy()
    works = {
        "ours": lambda: bj.fit(growth, y, START),
        "statsmodels": lambda: MarkovRegression(y, 2).fit().llf,
    }
    times = report.side_by_side(works).items()
    print("A warm fit:", ", ".join(f"{name} {report.duration(time)}" for name, time in times))
    fits: list[Any] = []
    time = report.seconds(lambda: fits.append(regression_with_volatility()))
    print(fits[0], f"\nThe regression with volatility: {time:.0f} s")


if __name__ == "__main__":
    runner.run("hamilton", study)
    beside_statsmodels()
