"""A ringed seal's track from Argos fixes at uneven times (Albertsen and others, 2015)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import bellmanjax as bj
from benchmarks import report
from benchmarks.studies import runner

CLASSES = ["3", "2", "1", "0", "A", "B"]
KM_PER_DEGREE = 111.2


def track(beta: Any, sigma: Any, nu: Any, scales: Any) -> bj.Model:
    """The state is the position east and north, and then the velocity."""

    def log_obs(y: Any, a: Any, x: Any) -> Any:
        return stats.t.logpdf(y, nu, a[:2], scales[x["class"]])

    drift = jnp.kron(jnp.array([[0, 1], [0, -beta]]), jnp.eye(2))
    moves = bj.LinearSDE(drift, sigma * jnp.array([0, 0, 1, 1]), dt=lambda x: x["hours"])
    return bj.Model(log_obs, moves, bj.Gaussian(0.0, np.array([100.0, 100, 4, 4])))


def data(rows: int | None = None) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Kilometres from the first fix, with each fix's class and the hours since the one before."""
    fixes = runner.read("ringed_seal.csv", parse_dates=["date"]).query("lc != 'Z'")[:rows]
    degrees = fixes[["lon", "lat"]].to_numpy()
    km = (degrees - degrees[0]) * KM_PER_DEGREE * [np.cos(np.radians(degrees[:, 1].mean())), 1]
    hours = fixes["date"].diff().dt.total_seconds().fillna(0).to_numpy() / 3600
    return km, {"hours": hours, "class": fixes["lc"].map(CLASSES.index).to_numpy(int)}


def study(quick: bool) -> tuple[Any, Any]:
    y, inputs = data(800 if quick else None)
    scales = np.outer([0.3, 0.5, 1, 3, 2, 5], [1, 1])
    guesses = {"beta": 0.5, "sigma": 1.5, "nu": 3.0, "scales": scales}
    start = {name: bj.Positive(value) for name, value in guesses.items()}
    order: Any = "moments" if quick else "auto"
    fit = bj.fit(track, y, start, inputs=inputs, method=bj.Method(order=order))
    path, (figure, ax) = fit.smooth().smoothed.mean[:, :2], report.new_figure(height=4.5)
    ax.plot(*y.T, ".", color="grey", markersize=2, label="Argos fixes")
    ax.plot(*np.transpose(path), linewidth=0.8, label="smoothed track")
    (west, south), (east, north) = np.min(path, axis=0) - 20, np.max(path, axis=0) + 20
    ax.set(xlim=(west, east), ylim=(south, north), xlabel="km east", ylabel="km north", aspect=1)
    ax.legend(frameon=False)
    return fit, figure


if __name__ == "__main__":
    runner.run("seal", study)
