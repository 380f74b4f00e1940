import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bellmanjax as bj
from bellmanjax import families as F
from bellmanjax.components import Level, Regression, Structural
from tests.support import ar1, close, compilations, counts, noise

MONTHS = pd.period_range("2000-01", periods=240, freq="M")
X = noise(240, seed=2)
Y = pd.Series(np.cumsum(0.5 * noise(240)) + noise(240, seed=1) + X, MONTHS)
BUILD = Structural(Level() + Regression())


def run(y=Y, x=X, **options):
    return bj.backtest(BUILD, y, inputs=x, horizon=3, initial=138, **options)


def test_each_origin_is_a_fit_of_its_own_with_gaussian_scores():
    result = run(step=45)
    frame = result.to_frame(0.5)
    assert list(frame.origin[::3]) == list(MONTHS[[137, 182, 227]])
    rows = frame[3:6].set_index("time")
    law = bj.fit(BUILD, Y[:183], inputs=X[:183]).forecast(3, inputs=X[183:186]).y
    close(rows["median"], law.mean, 1e-4)
    close(rows.log_score, stats.norm.logpdf(Y[rows.index], law.mean, law.std), 1e-4)
    cdf, y = stats.norm(law.mean[0], law.std[0]).cdf, Y.iloc[183]
    area = integrate.quad(lambda v: (cdf(v) - (v >= y)) ** 2, y - 20, y + 20, points=[y])[0]
    close(rows.crps.iloc[0], area, 1e-4)
    close(
        [result.mae, result.crps, result.log_score],
        frame[["absolute_error", "crps", "log_score"]].mean(),
    )
    close(result.coverage(0.5), frame.y.between(frame.lower, frame.upper).mean())
    close(bj.plot.backtest(result, horizon=2).lines[0].get_ydata(), frame["median"][1::3])
    plt.close("all")


@pytest.mark.exhaustive
def test_a_hundred_refits_compile_nothing_more():
    run(step=99)
    with compilations() as found:
        assert len(run().origins) == 100
    assert not found


@pytest.mark.parametrize("refit", [True, False])
def test_no_forecast_sees_its_future(refit):
    y, x = Y.copy(), X.copy()
    y.iloc[183:], x[186:] = 1e3 * y.iloc[183:], 1e3 + x[186:]
    same = run(step=45, refit=refit).forecasts
    changed = run(y, x, step=45, refit=refit).forecasts
    for origin in (0, 1):
        assert changed[origin].to_frame().equals(same[origin].to_frame())
    assert not changed[2].to_frame().equals(same[2].to_frame())


@pytest.mark.slow
def test_counts_are_scored_by_their_exact_predictive_law():
    y, fixed = counts(40), {"phi": bj.Fixed(0.9)}
    y[38] = np.nan
    result = bj.backtest(lambda phi: ar1(phi=phi), y, fixed, horizon=2, initial=36, refit=False)
    states = bj.forecast(ar1(), bj.filter(ar1(), y[:38]).state, 2).states
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    rates, values = np.exp(states.mean[1] + states.std[1] * z), np.arange(100)
    chances = stats.poisson.pmf(values[:, None], rates) @ weights / weights.sum()
    last = result.to_frame().iloc[-1]
    close(last.log_score, np.log(chances[int(y[39])]), 1e-4)
    close(last.crps, np.sum((np.cumsum(chances) - (values >= y[39])) ** 2), 0.03)
    assert np.isfinite([result.mae, result.crps, result.log_score, result.coverage()]).all()
    with pytest.raises(ValueError, match="40 rows, but initial"):
        bj.backtest(Structural(Level(), F.Poisson), y, horizon=2, initial=39)


def test_a_number_refits_at_every_so_many_origins():
    each, some, once = (run(step=45, refit=refit).forecasts for refit in (True, 2, False))
    close(some[1].y.mean, once[1].y.mean)
    close(some[2].y.mean, each[2].y.mean, 1e-6)
    assert not np.allclose(once[2].y.mean, each[2].y.mean, rtol=0, atol=1e-6)
    with pytest.raises(TypeError, match="refit"):
        run(refit="never")
