"""Do forecast intervals cover, and do residual tests reject, at their nominal rates?"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bellmanjax as bj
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


def main() -> None:
    series = 200 if report.parser(__doc__).parse_args().quick else 2000
    bj.configure()
    header = [*(f"Coverage, {h + 1} ahead" for h in range(HORIZONS)), "Ljung-Box", "Jarque-Bera"]
    rates = np.concatenate(run(series, 200))
    report.table(f"{series} Poisson series", header, [[f"{rate:.1%}" for rate in rates]])


if __name__ == "__main__":
    main()
