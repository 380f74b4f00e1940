"""The reproduction number of COVID-19 in Italy in spring 2020, by the renewal equation."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.stats
from jax.scipy import stats

import bellmanjax as bj
from benchmarks import report
from benchmarks.studies import runner

DAYS = 14


def _by_day(law: Any) -> np.ndarray:
    shares = np.diff(law.cdf(np.arange(DAYS + 1)))
    return shares / shares.sum()


# From an infection to those that it causes, and to its report.
GENERATION = _by_day(scipy.stats.gamma(1.4, scale=2.6))
REPORTING = _by_day(scipy.stats.lognorm(0.35, scale=7))


def first_fortnight() -> bj.Gaussian:
    """Infections have grown by about a quarter a day, from a level that is known only roughly."""
    ago = np.arange(DAYS)
    logs = 1 + 0.05**2 * np.outer(ago, ago) + 0.1**2 * np.eye(DAYS)
    cov = scipy.linalg.block_diag(2 * 0.1**2, logs)
    return bj.Gaussian(np.r_[np.log(2), np.log(150) - 0.22 * ago], cov)


def epidemic(sigma: Any, dispersion: Any) -> bj.Model:
    """The state is log R, which is a random walk, and the log infections of the last 14 days."""

    def log_shock(z: Any, a_prev: Any) -> Any:
        return stats.norm.logpdf(z, 0, sigma)

    def advance(z: Any, a_prev: Any) -> Any:
        log_r, infectious = a_prev[0] + z, GENERATION @ jnp.exp(a_prev[1:])
        return jnp.concatenate([jnp.array([log_r, log_r + jnp.log(infectious)]), a_prev[1:-1]])

    def log_obs(y: Any, a: Any) -> Any:
        reports = REPORTING @ jnp.exp(a[1:])
        return bj.families.NegativeBinomial(dispersion).log_density(y, jnp.log(reports))

    return bj.Model(log_obs, bj.Degenerate(log_shock, advance), first_fortnight())


def data() -> pd.Series:
    return runner.read("italy_covid.csv", index_col="date", parse_dates=True)["confirm"][:60]


def study(quick: bool) -> tuple[Any, Any]:
    y = data()
    fit = bj.fit(epidemic, y, {"sigma": bj.Positive(0.05), "dispersion": bj.Positive(20.0)})
    paths, (figure, axes) = np.asarray(fit.sample_paths()), report.new_figure(2)
    r, reports = np.exp(paths[..., 0]), np.exp(paths[..., 1:]) @ REPORTING
    for ax, draws, title in zip(axes, [reports, r], ["Reported cases", "R"], strict=True):
        lower, middle, upper = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
        ax.fill_between(y.index, lower, upper, alpha=0.25, linewidth=0)
        ax.plot(y.index, middle)
        ax.set_xticks(y.index[::18], y.index[::18].strftime("%d %b"))
        ax.set_title(title)
    axes[0].plot(y, ".", color="black", markersize=3)
    axes[1].axhline(1, color="grey", linestyle=":")
    print(f"R ends at {middle[-1]:.2f} ({lower[-1]:.2f} to {upper[-1]:.2f})")
    peaks = np.quantile(np.argmax(paths[..., 1], axis=1), [0.05, 0.5, 0.95]).astype(int)
    print("Infections peaked on", *y.index[peaks].strftime("%d %b"))
    return fit, figure


if __name__ == "__main__":
    runner.run("renewal", study)
