"""Stochastic volatility of the S&P 500, 1990 to 2019, from two plain functions."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import bellmanjax as bj
from benchmarks.data import sp500_returns


def volatility(mu: Any, c: Any, phi: Any, sigma: Any) -> bj.Model:
    def log_obs(y: Any, h: Any) -> Any:
        return stats.norm.logpdf(y, mu, jnp.exp(h / 2))

    def log_trans(h: Any, h_prev: Any) -> Any:
        return stats.norm.logpdf(h, c + phi * h_prev, sigma)

    return bj.Model(log_obs, log_trans, bj.Gaussian(c / (1 - phi), sigma**2 / (1 - phi**2)))


def fit_volatility() -> tuple[Any, Any]:
    returns = sp500_returns()
    start = {"mu": 0.0, "c": 0.0, "phi": bj.Bounded(0.9, -1, 1), "sigma": bj.Positive(0.2)}
    # As a plain array, trading days count as consecutive.
    return bj.fit(volatility, returns.to_numpy(), start), returns


def main() -> None:
    bj.configure()
    print("Fitting; nearly all of the wait is compilation.")
    fit, returns = fit_volatility()
    print(fit)
    smoothed, target = fit.smooth().smoothed, Path("build/volatility.png")
    ax = bj.plot.states(
        smoothed, returns.abs(), transform=lambda h: np.exp(h / 2), label="volatility"
    )
    ax.set(ylabel="absolute daily return, %", xlabel="", ylim=(0, 8))
    ax.set_title("S&P 500", loc="left")
    target.parent.mkdir(exist_ok=True)
    ax.figure.savefig(target, dpi=150)
    print(f"Saved {target}")


if __name__ == "__main__":
    main()
