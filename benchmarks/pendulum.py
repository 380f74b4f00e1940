"""Tracking a pendulum from the sine of its angle (Särkkä, 2013), beside dynamax's filters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import bellmanjax as bj
from benchmarks import report

DT, GRAVITY, NOISE, STEPS = 0.0125, 9.8, 0.3, 400
Q = np.array([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]])
START, SPREAD = np.array([np.pi / 2, 0.0]), 0.1
LOST = 1.0


def swing(a: Any) -> Any:
    return jnp.stack([a[0] + DT * a[1], a[1] - DT * GRAVITY * jnp.sin(a[0])])


MODEL = bj.Model(
    lambda y, a: stats.norm.logpdf(y, jnp.sin(a[0]), NOISE),
    lambda a, a_prev: stats.multivariate_normal.logpdf(a, swing(a_prev), Q),
    bj.Gaussian(START, SPREAD),
)


def simulate(runs: int) -> tuple[np.ndarray, np.ndarray]:
    """The angles and the measurements."""
    rng, angles = np.random.default_rng(0), []
    a = START[:, None] + SPREAD**0.5 * rng.normal(size=(2, runs))
    for _ in range(STEPS):
        a = np.asarray(swing(a)) + np.linalg.cholesky(Q) @ rng.normal(size=(2, runs))
        angles.append(a[0])
    return np.transpose(angles), np.transpose(
        np.sin(angles) + NOISE * rng.normal(size=(STEPS, runs))
    )


def ours(order: Any, y: Any) -> tuple[Any, ...]:
    def track(y: Any) -> tuple[Any, ...]:
        result = bj.filter(MODEL, y, method=bj.Method(order=order))
        return result.filtered.mean[:, 0], ~result.converged, result.safeguarded

    return bj.batch(track, chunk=1)(y)


def dynamax_filter(name: str) -> Any:
    """From one track's measurements to a tuple that holds its filtered angles."""
    from dynamax import nonlinear_gaussian_ssm as peer

    # Its start is the state at the first observation.
    first = bj.filter(MODEL, [np.nan]).predicted
    system = (swing, Q, lambda a: jnp.sin(a[:1]), np.array([[NOISE**2]]))
    params = peer.ParamsNLGSSM(first.mean[0], first.cov[0], *system)

    def track(y: Any) -> tuple[Any]:
        if name == "EKF":
            return (peer.extended_kalman_filter(params, y[:, None]).filtered_means[:, 0],)
        found = peer.unscented_kalman_filter(params, y[:, None], peer.UKFHyperParams())
        return (found.filtered_means[:, 0],)

    return track


def main() -> None:
    quick = report.parser(__doc__).parse_args().quick
    bj.configure()
    angles, y = simulate(20 if quick else 500)
    runs = {f"order={order!r}": ours(order, y) for order in (1, "auto")}
    for name in ("EKF", "UKF"):
        runs[f"dynamax's {name}"] = *jax.jit(jax.vmap(dynamax_filter(name)))(y), 0, 0
    rows = []
    for name, (means, *flags) in runs.items():
        errors = np.nan_to_num(np.sqrt(np.mean((means - angles) ** 2, axis=1)), nan=np.inf)
        rows.append([name, np.sum(errors > LOST), f"{np.median(errors):.5f}", *map(np.sum, flags)])
    header = ["Filter", "Tracks lost", "Median RMSE", "Runs flagged", "Runs safeguarded"]
    report.table(f"{len(y)} runs", header, rows)


if __name__ == "__main__":
    main()
