"""Influenza in a boarding school in 1978, as the diffusion limit of King and Ionides' model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import bellmanjax as bj
from benchmarks import report
from benchmarks.studies import runner

BINOMIAL = {"beta": 0.00456, "mu": 1.93, "rho": 0.94}
# How falling ill, going to bed and getting up change the susceptible, the infected and in bed.
EVENTS = np.array([[-1.0, 0, 0], [1, -1, 0], [0, 1, -1]])


def outbreak(beta: Any, mu: Any, rho: Any) -> bj.Model:
    def rates(a: Any) -> Any:
        susceptible, infected, in_bed = jnp.maximum(a, 1e-6)
        return jnp.array([beta * susceptible * infected, mu * infected, 512 / 1540 * in_bed])

    def log_obs(y: Any, a: Any) -> Any:
        return bj.families.Poisson().log_density(y, jnp.log(rho * jnp.maximum(a[2], 1e-6)))

    flows = bj.SDE(lambda a: EVENTS @ rates(a), lambda a: EVENTS * jnp.sqrt(rates(a)), dt=1.0)
    return bj.Model(log_obs, flows, bj.Gaussian(np.array([762.0, 1, 0]), 0.0))


def data() -> pd.Series:
    return runner.read("school_influenza.csv", index_col="date", parse_dates=True)["in_bed"]


def study(quick: bool) -> tuple[Any, Any]:
    start = {"beta": bj.Positive(0.004), "mu": bj.Positive(1.5), "rho": bj.Bounded(0.9, 0, 1)}
    fit = bj.fit(outbreak, data(), start, method=bj.Method(order=1 if quick else "auto"))
    print("With binomial steps:", BINOMIAL)
    smoothed, (figure, axes) = fit.smooth().smoothed, report.new_figure(3, height=2.6)
    for element, title in enumerate(["Susceptible", "Infected", "In bed"]):
        ax = bj.plot.states(
            smoothed, data() if element == 2 else None, element=element, ax=axes[element]
        )
        ax.get_legend().remove()
        days = data().index[::6]
        ax.set_xticks(days, days.strftime("%d %b"))
        ax.set(title=title, xlabel="")
    return fit, figure


if __name__ == "__main__":
    runner.run("influenza", study)
