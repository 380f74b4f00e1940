"""Do forecast intervals cover, and do residual tests reject, at their nominal rates?"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

import bellmanjax as bj
from bellmanjax.components import Level, Structural
from benchmarks import report

HORIZONS = 5


def run(series: int, n: int) -> tuple[Any, Any]:
    """90% coverage by horizon, and the 5% rejection rates of Ljung-Box and Jarque-Bera."""
    model = bj.Model(bj.families.Poisson(), bj.LinearGaussian(0.9, 0.04, 0.3))

    def one(key: Any) -> tuple[Any, Any]:
        data_key, forecast_key, jitter_key = jax.random.split(key, 3)
        y, future = jnp.split(bj.simulate(model, data_key, n + HORIZONS).y, [n])
        ahead = bj.forecast(model, bj.filter(model, y).state, HORIZONS, key=forecast_key, draws=500)
        (lower, upper), residuals = ahead.y.interval(0.9), bj.residuals(model, y, key=jitter_key)
        p_values = jnp.stack([residuals.ljung_box().p_value, residuals.jarque_bera().p_value])
        return (lower <= future) & (future <= upper), p_values < 0.05

    results = bj.batch(one, chunk=1)(jax.random.split(jax.random.key(0), series))
    covered, rejected = (np.mean(np.asarray(part), axis=0) for part in results)
    return covered, rejected


def with_estimates(series: int, n: int) -> np.ndarray:
    """90% coverage of y five steps ahead, of the level, and of its change over the series.

    The first row takes the estimates as known, and the second does not.
    """
    build, found = Structural(Level()), []
    model = build(sigma_level=0.3, sigma=1.0)
    model = bj.Model(model.obs, model.trans, bj.Gaussian(3.0, 0.0))
    for key in tqdm(jax.random.split(jax.random.key(0), series)):
        drawn = jax.device_get(bj.simulate(model, key, n + HORIZONS))
        fit, level = bj.fit(build, drawn.y[:n]), drawn.states[:n, 0]
        for option in ({}, {"parameter_uncertainty": True})[: 2 * bool(fit.converged)]:
            paths = np.asarray(fit.sample_paths(draws=400, **option))[..., 0]
            pairs = [
                (np.array(fit.forecast(HORIZONS, **option).y.interval(0.9))[:, -1], drawn.y[-1]),
                (np.array(fit.smooth(**option).smoothed.interval(0.9))[..., 0], level),
                (np.quantile(paths[:, -1] - paths[:, 0], [0.05, 0.95]), level[-1] - level[0]),
            ]
            found.append([np.mean((low <= x) & (x <= high)) for (low, high), x in pairs])
    return np.reshape(found, (-1, 2, 3)).mean(axis=0)


def main() -> None:
    series = 200 if report.parser(__doc__).parse_args().quick else 2000
    bj.configure()
    header = [*(f"Coverage, {h + 1} ahead" for h in range(HORIZONS)), "Ljung-Box", "Jarque-Bera"]
    rates = np.concatenate(run(series, 200))
    report.table(f"{series} Poisson series", header, [[f"{rate:.1%}" for rate in rates]])
    rates = with_estimates(series // 20, 20)
    names = "known", "uncertain"
    rows = [[name, *(f"{x:.0%}" for x in row)] for name, row in zip(names, rates, strict=True)]
    header = ["Parameters", "y, five steps ahead", "The smoothed level", "Its change, from paths"]
    report.table(f"{series // 20} fits of a Gaussian level to 20 steps", header, rows)


if __name__ == "__main__":
    main()
