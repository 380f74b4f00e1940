"""Fits of real data beside Laplace or published estimates. Needs `BELLMANJAX_DATA`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import stats

import bellmanjax as bj
from bellmanjax.components import AR, Regression, Structural
from benchmarks import report
from benchmarks.data import data_file
from benchmarks.demo import volatility
from benchmarks.paper import PAPER

# TMB's Laplace estimates and standard errors.
THETA_LOGISTIC = [-2.6033, 0.7626, 6.7250, -4.7496, -3.1889], [0.221, 0.450, 0.053, 0.354, 0.134]
THETA_START = {"log_r": 0.0, "log_theta": 0.0, "log_K": 6.0, "log_Q": 0.0, "log_R": 0.0}


def theta_logistic(log_r: Any, log_theta: Any, log_K: Any, log_Q: Any, log_R: Any) -> bj.Model:
    def log_trans(x: Any, x_prev: Any) -> Any:
        growth = jnp.exp(log_r) * (1 - jnp.exp(jnp.exp(log_theta) * (x_prev - log_K)))
        return stats.norm.logpdf(x, x_prev + growth, jnp.exp(log_Q / 2))

    return bj.Model(
        lambda y, x: stats.norm.logpdf(y, x, jnp.exp(log_R / 2)), log_trans, bj.Diffuse()
    )


def correlated_volatility(mu: Any, phi: Any, sigma: Any, lower: Any) -> bj.Model:
    """Skaug and Yu (2014): three AR(1) log variances, and returns with a constant correlation."""
    rows = jnp.eye(3).at[np.tril_indices(3, -1)].set(lower)
    root = rows / jnp.linalg.norm(rows, axis=1, keepdims=True)
    whitening, log_det = jnp.linalg.inv(root), jnp.sum(jnp.log(jnp.diagonal(root)))

    def log_obs(y: Any, h: Any) -> Any:
        shocks = jnp.sum(whitening * (y * jnp.exp(-(mu + h) / 2)), axis=1)
        return jnp.sum(stats.norm.logpdf(shocks) - (mu + h) / 2) - log_det

    return bj.Model(log_obs, bj.LinearGaussian(phi, sigma**2))


def _read(name: str) -> Any:
    return pd.read_csv(data_file(name))


def _problems() -> dict[str, tuple[Any, ...]]:
    t = np.arange(1, 169)
    waves = [f(2 * np.pi * t / period) for period in (12, 6) for f in (np.cos, np.sin)]
    single = {
        "mu": bj.Fixed(0.0),
        "c": 0.0,
        "phi": bj.Bounded(0.9, -1, 1),
        "sigma": bj.Positive(0.2),
    }
    triple = {
        "mu": np.zeros(3),
        "phi": bj.Bounded([0.9] * 3, -1, 1),
        "sigma": bj.Positive([0.2] * 3),
    }
    polio = Structural(AR() + Regression(), bj.families.Poisson)
    return {
        "Polio": (
            polio,
            _read("polio.csv").cases,
            None,
            np.column_stack([t * 0 + 1, t / 1000, *waves]),
        ),
        "Pound/dollar": (volatility, _read("pound_dollar.csv")["return"], single, None),
        "Theta logistic": (
            theta_logistic,
            _read("theta_logistic.csv").log_population,
            THETA_START,
            None,
        ),
        "Three returns": (
            correlated_volatility,
            _read("three_returns.csv"),
            triple | {"lower": np.zeros(3)},
            None,
        ),
    }


def main() -> None:
    report.parser(__doc__).parse_args()
    bj.configure()
    rows = []
    for name, (build, y, start, inputs) in _problems().items():
        fits = [bj.fit(build, y, start, inputs=inputs, method=m) for m in (bj.Method(), PAPER)]
        if build is theta_logistic:
            estimates, errors = np.array(THETA_LOGISTIC)
        else:
            laplace = bj.fit(build, y, start, inputs=inputs, likelihood="laplace").to_frame()
            estimates, errors = laplace.estimate.to_numpy(), laplace.std_error.to_numpy()
        free = errors > 0
        gaps = [np.abs(f.to_frame().estimate - estimates)[free] / errors[free] for f in fits]
        rows.append([name, *(f"{gap.max():.2f}" for gap in gaps), bool(fits[1].far_off)])
    report.table(
        "The worst estimate's distance, in standard errors",
        ["Data", "Default", "Order 1", "Its `far_off`"],
        rows,
    )


if __name__ == "__main__":
    main()
