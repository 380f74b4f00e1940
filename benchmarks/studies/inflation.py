"""US inflation as a trend and noise that each have a moving volatility (Stock and Watson, 2007)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata

import bellmanjax as bj
from benchmarks import report
from benchmarks.studies import runner

PATHS = "Trend", "Log variance, next shock", "Log variance, next noise"


def inflation(gamma: Any) -> bj.Model:
    """The state holds the trend, the log variances of the next shock and noise, and the noise."""

    def variances(a_prev: Any) -> Any:
        return jnp.array([jnp.exp(a_prev[1]), gamma**2, gamma**2, jnp.exp(a_prev[2])])

    moves = bj.NonlinearGaussian(lambda a_prev: a_prev * np.array([1, 1, 1, 0]), variances)
    start = bj.Gaussian(np.array([2.0, -1, 0, 0]), jnp.array([4, 1 + gamma**2, 1 + gamma**2, 0]))
    return bj.Model(bj.Signal(bj.families.Normal(0.0), [1, 0, 0, 1]), moves, start)


def data() -> pd.Series:
    values = macrodata.load_pandas().data["infl"].to_numpy()
    return pd.Series(values, pd.period_range("1959Q1", periods=len(values), freq="Q"))[1:]


def study(quick: bool) -> tuple[Any, Any]:
    y = data()[: 20 if quick else None]
    fit = bj.fit(inflation, y, {"gamma": bj.Positive(0.2)})
    smoothed, (figure, axes) = fit.smooth().smoothed, report.new_figure(3, height=2.6)
    for element, (ax, title) in enumerate(zip(axes, PATHS, strict=True)):
        bj.plot.states(smoothed, None if element else y, element=element, ax=ax)
        ax.get_legend().remove()
        ax.set_title(title)
    return fit, figure


if __name__ == "__main__":
    runner.run("inflation", study)
