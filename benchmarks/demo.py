"""Stochastic volatility of the S&P 500, 1990 to 2019, from two plain functions."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import bellmanjax as bj
from benchmarks.data import sp500_returns
from benchmarks.exact_fit import exact_fit
from benchmarks.grid import grid_filter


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


def exact_estimates(fit: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    """The maximum of the likelihood on a grid, and its standard errors."""
    first, units = (np.array(list(x.values())) for x in (fit.params, fit.std_errors))

    def likelihood(point: Any) -> Any:
        mu, c, phi, sigma = first + units * point
        log_obs = lambda y, h: stats.norm.logpdf(y, mu, jnp.exp(h / 2))  # noqa: E731
        return grid_filter(log_obs, c, phi, sigma, y, points=128)[1]

    found = exact_fit(jax.jit(jax.value_and_grad(likelihood)), [np.zeros(len(first))])
    return first + units * found.point, units * found.errors


def main() -> None:
    bj.configure()
    print("Fitting; nearly all of the wait is compilation.")
    fit, returns = fit_volatility()
    print(fit)
    exact, errors = exact_estimates(fit, returns.to_numpy())
    gap = np.max(np.abs(np.array(list(fit.params.values())) - exact) / errors)
    print(f"An exact grid gives {exact.round(4)}, at most {gap:.2f} standard errors away.")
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
