"""Fixed seasons of counts, where a mode is far from the mean."""

import numpy as np
import pytest

import bellmanjax as bj
from bellmanjax import families as F
from bellmanjax.components import Level, Seasonal, Structural

OPTIMISED = True
pytestmark = pytest.mark.slow


@pytest.mark.exhaustive
def test_fixed_seasons_forecast_the_yearly_mean():
    y = np.random.default_rng(0).poisson(3.2, 208)
    fit = bj.fit(Structural(Level() + Seasonal(52, stochastic=False), F.Poisson), y)
    np.testing.assert_allclose(fit.forecast(52).y.mean.sum(), y.sum() / 4, rtol=0.02)


@pytest.mark.exhaustive
def test_sparse_days_forecast_their_rate():
    y = np.random.default_rng(1).poisson(0.4, 730)
    fit = bj.fit(
        Structural(Level() + Seasonal(365.25, harmonics=8, stochastic=False), F.Poisson), y
    )
    usual = (y[:60].sum() + y[365:425].sum()) / 2
    np.testing.assert_allclose(fit.forecast(60).y.mean.sum(), usual, rtol=0.15)
