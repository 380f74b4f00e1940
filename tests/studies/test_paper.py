"""Small versions of the paper's studies."""

import functools

import jax
import numpy as np
import pytest
import scipy.stats

import bellmanjax as bj
from benchmarks.data import sp500_returns
from benchmarks.paper import published
from benchmarks.paper.designs import DESIGNS, NON_CONCAVE, Design
from benchmarks.paper.leverage import flat
from benchmarks.speed.workloads import cloud
from tests.support import KEY, PAPER, close, nan

OPTIMISED = True
pytestmark = pytest.mark.slow


@functools.cache
def sample(name):
    design = DESIGNS[name]
    return bj.simulate(design(**design.truth), KEY(0), 150_000)


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("name", DESIGNS)
def test_errors_at_the_true_parameters(name):
    design, drawn = DESIGNS[name], sample(name)
    result = bj.smooth(design(**design.truth), drawn.y, method=PAPER)
    errors = [np.abs(law.mean - drawn.states).mean() for law in (result.filtered, result.smoothed)]
    np.testing.assert_allclose(errors, published.MODE_MAE[name], rtol=0.03)
    assert name in NON_CONCAVE or not result.safeguarded
    if name in NON_CONCAVE:
        plain = bj.filter(Design(name, plain=True)(**design.truth), drawn.y, method=PAPER).filtered
        np.testing.assert_allclose(np.abs(plain.mean - drawn.states).mean(), errors[0], rtol=0.02)


@pytest.mark.parametrize("name", NON_CONCAVE)
def test_fitting_a_non_concave_function_finds_no_spike(name):
    design = Design(name, plain=True)
    fit = bj.fit(design, sample(name).y[:2500], method=PAPER)
    assert fit.converged
    for (parameter, truth), (_, rmse) in zip(
        design.truth.items(), published.LONG[name], strict=True
    ):
        assert abs(fit.params[parameter] - truth) < 4 * rmse


def test_average_estimates_and_coverage_for_poisson():
    design, drawn = DESIGNS["Poisson"], sample("Poisson")

    def one(y, states):
        fit = bj.fit(design, y[:2500], method=PAPER)
        filtered = bj.filter(fit.model, y, method=PAPER).filtered
        return flat(fit.params), (abs(filtered.mean - states) < 2 * filtered.std)[2500:].mean()

    estimates, coverage = bj.batch(one, chunk=1)(
        drawn.y.reshape(30, -1), drawn.states.reshape(30, -1)
    )
    averages, rmse = np.transpose(published.LONG["Poisson"])
    assert np.all(np.abs(estimates.mean(axis=0) - averages) < 3 * rmse / 30**0.5 + 0.0005)
    assert abs(100 * coverage.mean() - published.COVERAGE["Poisson"][2][1]) < 1


def test_the_cloud_error_does_not_grow_with_the_dimension():
    def error(m, series):
        samples = [cloud(m, seed=seed) for seed in range(series)]
        return np.mean(
            [
                np.abs(bj.filter(model, y, method=PAPER).filtered.mean - a).mean()
                for model, a, y in samples
            ]
        )

    assert error(150, 4) < min(error(10, 40), 0.39)


def test_the_overdispersed_cloud_model_contains_the_standard_one():
    params = (0.5, 0.4, 0.1, 0.2, 0.8, 3.0)
    standard, wide = bj.models.Cloud(5)(*params), bj.models.Cloud(5, overdispersed=True)
    y = bj.simulate(standard, KEY(0), 10).y
    close(bj.log_likelihood(wide(*params, 0.0), y), bj.log_likelihood(standard, y))
    first, noisy = (bj.filter(model, y).predicted for model in (standard, wide(*params, 0.3)))
    close(noisy.cov[0, :5, :5], first.cov[0] + 0.09 * np.eye(5))
    close(noisy.mean[0], 0.5)
    close(standard.trans.T[1, :3], [0.2, 0.4, 0.1])


def test_nowcast_scores():
    rates, held_out = np.array([[0.3, 4.0, 1.0]]), np.array([[2, 3, nan]])
    score = bj.models.Cloud(3).score(bj.Gaussian(np.log(rates), rates), held_out)
    grid = np.arange(100)[:, None]
    ranked = (scipy.stats.poisson.cdf(grid, rates[0, :2]) - (grid >= held_out[0, :2])) ** 2
    close([score["mse"], score["crps"]], [(1.7**2 + 1) / 2, ranked.sum(axis=0).mean()])


def test_the_leverage_simulator_has_the_stated_correlations():
    rho = np.array([-0.4, -0.5, 0.3])
    drawn = bj.simulate(bj.models.LeverageSV(2)(0.1, -0.2, 0.9, 0.25, rho), KEY(0), 100_000)
    h = np.asarray(drawn.states[:, 0])
    shocks, moves = (drawn.y - 0.1) * np.exp(-h / 2), (h[2:] + 0.2 - 0.9 * h[1:-1]) / 0.25
    close([np.mean(moves * shocks[2 - j : len(h) - j]) for j in range(3)], rho, 0.01)
    close([moves.var(), shocks.var()], 1, 0.01)


@pytest.mark.parametrize("lags", [0, 10])
def test_the_leverage_model_takes_any_lag_and_gaps(lags):
    build, y = bj.models.LeverageSV(lags), sp500_returns().to_numpy()[:300].copy()
    y[7] = nan
    start = jax.tree.map(
        lambda v: getattr(v, "value", v), build.start(y), is_leaf=lambda v: hasattr(v, "value")
    )
    # The later lags start at zero, so they change nothing but the size of the state.
    expected = bj.log_likelihood(
        bj.models.LeverageSV(1)(**start | {"rho": [-0.3, 0]}), y, method=PAPER
    )
    close(bj.log_likelihood(build(**start), y, method=PAPER), expected, 1e-3)


def test_leverage_on_the_sp500():
    fit = bj.fit(bj.models.LeverageSV(lags=3), sp500_returns().to_numpy(), method=PAPER)
    assert fit.converged
    gaps = np.abs(flat(fit.params) - np.array(published.SP500_ESTIMATES))
    assert np.all(gaps < np.array(published.SP500_STD_ERRORS) / 4)
    np.testing.assert_allclose(flat(fit.std_errors), published.SP500_STD_ERRORS, rtol=0.25)
    assert abs(fit.log_likelihood + 9503.2) < 6
