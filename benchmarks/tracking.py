"""Tracking by range and bearing, beside dynamax's extended and unscented Kalman filters."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bellmanjax as bj
from benchmarks import report

# The state is the position east and north, and then the velocity.
T = np.kron([[1.0, 1], [0, 1]], np.eye(2))
Q = 0.01 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
NOISE, MEAN, COV = np.array([0.5, 0.1]), np.array([60.0, 0, 2, 0]), np.diag([25, 25, 0.25, 0.25])


def sensor(a: Any) -> Any:
    return jnp.stack([jnp.sqrt(a[0] ** 2 + a[1] ** 2), jnp.arctan2(a[1], a[0])])


_OBS = bj.NonlinearSignal(bj.families.Normal(NOISE**2), sensor)
MODEL = bj.Model(_OBS, bj.LinearGaussian(T, Q), bj.Gaussian(MEAN, COV))
_LAW = operator.attrgetter("filtered_means", "filtered_covariances")


def _dynamax(kind: str) -> Callable[[Any], Any]:
    from dynamax import nonlinear_gaussian_ssm as ssm

    params = ssm.ParamsNLGSSM(
        T @ MEAN, T @ COV @ T.T + Q, lambda a: T @ a, Q, sensor, np.diag(NOISE**2)
    )
    params = params._replace(
        **{k: jnp.asarray(x) for k, x in params._asdict().items() if not callable(x)}
    )
    if kind == "EKF":
        return lambda y: _LAW(ssm.extended_kalman_filter(params, y))
    return lambda y: _LAW(ssm.unscented_kalman_filter(params, y, ssm.UKFHyperParams()))


def main() -> None:
    runs = 10 if report.parser(__doc__).parse_args().quick else 200
    bj.configure()
    drawn = jax.vmap(lambda key: bj.simulate(MODEL, key, 100))(
        jax.random.split(jax.random.key(0), runs)
    )

    def ours(method: bj.Method) -> Callable[[Any], Any]:
        return lambda y: jax.tree.leaves(bj.filter(MODEL, y, method=method).filtered)

    filters = {"the default": ours(bj.Method()), "order 1": ours(bj.Method(order=1))}
    filters |= {f"dynamax's {kind}": _dynamax(kind) for kind in ("EKF", "UKF")}
    tracks, filters = list(drawn.y), {name: jax.jit(run) for name, run in filters.items()}
    works = {
        name: functools.partial(lambda run: list(map(run, tracks)), run)
        for name, run in filters.items()
    }
    times, rows = report.side_by_side(works, rounds=3), []
    for name, work in works.items():
        means, covs = map(np.array, zip(*work(), strict=True))
        misses, variances = (means - drawn.states)[:, :, :2], np.einsum("rtii->rti", covs)[..., :2]
        covered = np.mean(misses**2 < 1.96**2 * variances)
        errors = np.sqrt(np.mean(np.sum(misses**2, axis=2), axis=1))
        rows.append(
            [name, report.duration(times[name] / runs), f"{errors.mean():.2f}", f"{covered:.0%}"]
        )
    print(report.machine())
    report.table(
        f"{runs} tracks of 100 steps",
        ["Filter", "Time for a track", "RMSE of the position", "95% coverage"],
        rows,
    )


if __name__ == "__main__":
    main()
