"""A default fit is the accurate one, however it is called."""

import warnings
from unittest import mock

import jax
import numpy as np
import optax
import pytest
import statsmodels.api as sm

import bellmanjax as bj
from bellmanjax import families as F
from bellmanjax._estimation import refining
from bellmanjax.components import Level, Structural, Trend
from tests.support import PAPER, close, counts, read_data

LEVEL = Structural(Level(), F.Poisson)
# The filter alone puts this shock at zero. On a grid it lies between these ends.
LAUNCH, LOW, HIGH = np.r_[np.zeros(40), [5, 4, 6, 5] * 5], 0.39, 0.65


@pytest.fixture(scope="module")
def fit():
    return bj.fit(LEVEL, LAUNCH)


@pytest.mark.slow
def test_the_whole_path_takes_over_after_a_run_of_zeros(fit):
    assert fit.converged and LOW < fit.params["sigma_level"] < HIGH and "whole path" in str(fit)
    assert fit.refine() is fit and fit.method.order == "moments" and not fit.far_off


def test_a_forecast_starts_from_the_state_that_the_fit_believes(fit):
    last, ahead = fit.smooth().smoothed, fit.forecast(1).states
    close(ahead.mean[0], last.mean[-1])
    close(ahead.cov[0], last.cov[-1] + fit.params["sigma_level"] ** 2)


@pytest.mark.slow
def test_a_two_and_then_zeros_forecasts_zeros():
    fit = bj.fit(LEVEL, np.r_[2, np.zeros(35)])
    with warnings.catch_warnings(action="ignore"):
        assert np.all(fit.forecast(12).y.quantile(0.9) == 0)


def test_a_fit_that_the_whole_path_rejects_is_not_converged_if_that_search_fails():
    def hurried(cohort, likelihood, rows, first, budget, *rest):
        is_whole = likelihood.setup.likelihood == "propagation"
        return search(cohort, likelihood, rows, first, 0 * budget if is_whole else budget, *rest)

    search = refining.search
    with mock.patch.object(refining, "search", hurried), pytest.warns(bj.ConvergenceWarning):
        assert not bj.fit(LEVEL, LAUNCH).converged


def test_all_searches_share_max_evaluations(fit):
    with pytest.warns(bj.ConvergenceWarning, match="max_evaluations"):
        short = bj.fit(LEVEL, LAUNCH, max_evaluations=int(fit.evaluations) - 5)
    assert not short.converged and short.evaluations <= fit.evaluations - 5


@pytest.mark.exhaustive
def test_the_whole_path_keeps_the_optimizer_and_the_covariance(fit):
    other = bj.fit(LEVEL, LAUNCH, optimizer=optax.adam(0.1), covariance=None)
    assert other.converged and "whole path" in str(other) and not other.cov.size
    assert other.evaluations > 2 * fit.evaluations
    close(other.params["sigma_level"], fit.params["sigma_level"], 0.01)
    assert "sandwich" in str(bj.fit(LEVEL, LAUNCH, covariance="sandwich"))


@pytest.mark.exhaustive
def test_so_it_is_for_each_of_many_series(fit):
    fits = bj.fit_each(LEVEL, [LAUNCH, counts(60) + 5])
    assert fits.method == fit.method and "whole path" not in str(fits[1])
    close(fits[0].params["sigma_level"], fit.params["sigma_level"], 1e-3)
    ahead, own = fits.forecast(3).to_frame(0.9)[:3], fit.forecast(3).to_frame(0.9)
    close(ahead[own.columns], own, 1e-3)
    papers = bj.fit_each(LEVEL, [LAUNCH, counts(60) + 5], method=PAPER)
    assert papers[0].far_off and not papers[1].far_off
    close(papers.refine()[0].params["sigma_level"], fit.params["sigma_level"], 1e-3)


@pytest.mark.exhaustive
def test_and_in_a_batch(fit, tmp_path):
    fits = bj.batch(lambda y: bj.fit(LEVEL, y), chunk=1)(np.stack([LAUNCH, counts(60) + 5]))
    bj.save(tmp_path / "fits", fits)
    first, second = (jax.tree.map(lambda x, k=k: x[k], bj.load(tmp_path / "fits")) for k in (0, 1))
    assert "whole path" in str(first) and "whole path" not in str(second)
    close(first.params["sigma_level"], fit.params["sigma_level"], 1e-3)
    close(first.smooth().smoothed.mean, fit.smooth().smoothed.mean, 1e-3)
    close(jax.jit(lambda f: f.forecast(2).y.mean)(first), fit.forecast(2).y.mean, 1e-3)


@pytest.mark.exhaustive
def test_the_boat_race_has_the_grids_estimate():
    fit = bj.fit(Structural(Level(), F.Binomial(1)), read_data("boat_race.csv").cambridge_win)
    close([fit.params["sigma_level"], fit.std_errors["sigma_level"]], [0.56, 0.34], 0.04)


def test_a_search_that_ends_at_a_shock_of_zero_looks_for_a_better_maximum():
    rng = np.random.default_rng(976)
    y = np.cumsum(0.5 * rng.normal(size=30)) + rng.standard_t(4, 30)
    theirs = sm.tsa.UnobservedComponents(y, "lltrend", use_exact_diffuse=True)
    with warnings.catch_warnings(action="ignore"):
        worse, best = (theirs.fit(x, disp=False) for x in ([1, 1, 1e-6], [1, 1e-6, 0.1]))
    assert best.llf > worse.llf + 0.3
    found = bj.fit(Structural(Trend()), y).params
    close([found[name] ** 2 for name in ("sigma", "sigma_level", "sigma_slope")], best.params, 1e-3)
