"""Theophylline in the blood of 12 subjects after one dose (Pinheiro and Bates, 2000)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import bellmanjax as bj
from benchmarks import report
from benchmarks.studies import runner

# The maximum of the likelihood by quadrature over each subject's two effects, and its place.
BY_QUADRATURE = {
    "elimination": -2.459,
    "absorption": 0.480,
    "clearance": -3.227,
    "between": np.array([0.659, 0.167]),
    "noise": 0.708,
}
MAXIMUM = -177.7


def concentration(elimination: Any, a: Any, hours: Any, dose: Any) -> Any:
    """One compartment. The state is the subject's log rate of absorption and log clearance."""
    out, into, clearance = jnp.exp(elimination), jnp.exp(a[0]), jnp.exp(a[1])
    shape = (jnp.exp(-out * hours) - jnp.exp(-into * hours)) / (into - out)
    return dose * out * into / clearance * shape


def subject(
    elimination: Any, absorption: Any, clearance: Any, between: Any, noise: Any
) -> bj.Model:
    def log_obs(y: Any, a: Any, x: Any) -> Any:
        return stats.norm.logpdf(y, concentration(elimination, a, x[0], x[1]), noise)

    population = bj.Gaussian(jnp.array([absorption, clearance]), between**2)
    return bj.Model(log_obs, bj.LinearGaussian(1.0, 0.0), population)


def data() -> tuple[np.ndarray, np.ndarray]:
    """A row of concentrations for each subject, with their hours and doses."""
    table = runner.read("theophylline.csv").sort_values(["Subject", "Time"])
    values = table[["conc", "Time", "Dose"]].to_numpy().reshape(table["Subject"].nunique(), -1, 3)
    return values[..., 0], values[..., 1:]


def study(quick: bool) -> tuple[Any, Any]:
    y, inputs = data()
    start = {"elimination": -2.5, "absorption": 0.5, "clearance": -3.0}
    spreads = {"between": bj.Positive(np.array([0.5, 0.2])), "noise": bj.Positive(1.0)}
    fit = bj.fit(subject, y, start | spreads, inputs=inputs, panel=True)
    print("By quadrature:", BY_QUADRATURE, MAXIMUM)
    hours, (figure, axes) = np.linspace(0, 25, 200), report.new_figure(3, height=2.6)
    for ax, row in zip(axes, [0, 4, 8], strict=True):
        own = bj.particle_smoother(fit.model, y[row], jax.random.key(row), inputs=inputs[row])
        effects, dose = own.smoothed.draws[:, 0].T[:, :, None], inputs[row, 0, 1]
        curves = concentration(fit.params["elimination"], effects, hours[None], dose)
        ax.fill_between(hours, *np.quantile(curves, [0.025, 0.975], axis=0), alpha=0.4, linewidth=0)
        ax.plot(inputs[row, :, 0], y[row], ".", color="black")
        ax.set(title=f"Subject {row + 1}", xlabel="Hours", ylim=(0, 12))
    axes[0].set_ylabel("mg per litre")
    return fit, figure


if __name__ == "__main__":
    runner.run("theophylline", study)
