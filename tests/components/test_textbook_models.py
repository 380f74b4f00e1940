"""ARIMA, damped trends, correlated columns and factors, against statsmodels and KFAS."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor
from statsmodels.tsa.statespace.sarimax import SARIMAX

import bellmanjax as bj
from bellmanjax import families as F
from bellmanjax.components import ARIMA, Correlated, Factors, Noise, Regression, Structural, Trend
from tests.support import KEY, ar1_states, close, kalman, noise, read_data, with_gaps


def test_a_seasonal_arima_with_gaps_equals_statsmodels():
    y = np.cumsum(noise(60))
    y[[20, 33]] = np.nan
    theirs = SARIMAX(
        y, order=(1, 1, 1), seasonal_order=(1, 1, 1, 4), use_exact_diffuse=True, tolerance=0
    )
    expected = theirs.smooth([0.5, -0.3, 0.2, -0.6, 1.44])
    build = Structural(ARIMA(1, 1, 1, seasonal=(1, 1, 1, 4)), F.Normal(0.0))
    params = dict(zip(build.parameters, [0.5, -0.3, 0.2, -0.6, 1.2], strict=True))
    result = bj.smooth(build(**params), y)
    close(result.log_likelihood, expected.llf_obs[5:].sum())
    close(
        build.decompose(result.smoothed, params)["arima"].mean,
        theirs["design"][0] @ expected.smoothed_state,
    )
    ahead, their_ahead = bj.forecast(build(**params), result.state, 6).y, expected.get_forecast(6)
    close([ahead.mean, ahead.std], [their_ahead.predicted_mean, their_ahead.se_mean], 1e-7)


def test_arma_with_regressors_has_statsmodels_estimates():
    x, shocks = np.c_[np.ones(150), noise(150, seed=2)], ar1_states(151, phi=0.6)
    y = x @ [2, 1] + shocks[1:] + 0.5 * shocks[:-1]
    fit = bj.fit(Structural(Regression() + ARIMA(2, 0, 1), F.Normal(0.0)), y, inputs=x)
    theirs = SARIMAX(y, x, order=(2, 0, 1)).fit(
        disp=False, cov_type="approx", pgtol=1e-9, factr=10, maxiter=500
    )
    close(fit.log_likelihood, theirs.llf, 1e-7)
    close(fit.to_frame().estimate[:-1], theirs.params[:-1], 1e-3)
    close(fit.to_frame().std_error[:-1], theirs.bse[:-1], 2e-3)


def test_a_damped_trend_in_correlated_columns_equals_its_matrices():
    level, slope = np.array([[1, 0.5], [0.5, 2]]), np.array([[0.1, -0.05], [-0.05, 0.2]])
    params = {
        "cov_level": level,
        "cov_slope": slope,
        "damping_slope": 0.8,
        "sigma": np.array([1, 2.0]),
    }
    build, y = Structural(Correlated(Trend(damped=True), 2), variance=1e4), with_gaps(noise(30, 2))
    T = np.block([[np.eye(2), np.eye(2)], [np.zeros((2, 2)), 0.8 * np.eye(2)]])
    start = block_diag(1e4 * np.eye(2), slope / 0.36)
    oracle = kalman(
        y, T, block_diag(level, slope), np.eye(2, 4), np.diag([1, 4]), np.zeros(4), start
    )
    paths = build.decompose(bj.smooth(build(**params), y).smoothed, params)
    close(np.c_[paths["level"].mean, paths["slope"].mean], oracle.smoothed_state.T)
    close(paths["signal"].cov, np.einsum("iit->ti", oracle.smoothed_state_cov)[:, :2])


@pytest.mark.slow
def test_two_factors_reach_statsmodels_maximum():
    build = Structural(Factors(2, columns=5))
    truth = {"loadings_factors": np.tril(1 + noise(5, 2)), "sigma": np.full(5, 0.7)}
    y = np.asarray(
        bj.simulate(build(**truth, phi_factors=[[0.8, 0.1], [-0.2, 0.4]]), KEY(0), 200).y
    )
    fit, theirs = bj.fit(build, y), DynamicFactor(y, k_factors=2, factor_order=1, tolerance=0)
    loadings, phi, sigma = fit.params.values()
    ours = np.r_[loadings.ravel(), sigma**2, phi.ravel()]
    close(fit.log_likelihood, theirs.loglike(ours))
    assert fit.converged and np.abs(theirs.score(ours)).max() < 0.01
    assert fit.log_likelihood > theirs.fit(disp=False, maxiter=300).llf - 1e-6
    assert fit.components()["factors"].mean.shape == (200, 2)


@pytest.mark.slow
def test_arima_drives_counts():
    build, truth = Structural(ARIMA(0, 1, 1), F.Poisson), {"theta_arima": [0.4], "sigma_arima": 0.1}
    rate = 200 * np.exp(bj.simulate(build(**truth), KEY(0), 300).states @ np.array([1, 0.4, 1]))
    fit = bj.fit(build, np.random.default_rng(0).poisson(rate))
    for name, value in truth.items():
        assert abs(fit.params[name] - np.array(value)) < 3 * fit.std_errors[name]


@pytest.mark.exhaustive
def test_the_alcohol_model_has_the_estimates_of_kfas():
    table = read_data("alcohol.csv", index_col=0)
    deaths, population = table.iloc[:, :4], table.iloc[:, 4:].to_numpy()
    parts = Correlated(Trend(stochastic_slope=False), 4) + Correlated(Noise(), 4)
    build = Structural(parts, F.Poisson, exposure="population")
    fit = bj.fit(build, deaths, inputs={"population": population})
    assert fit.converged and fit.observations == 37 and "boundary" in str(fit)
    close(1000 * np.diag(fit.params["cov_level"]), [7.43, 2.39, 3.35, 2.02], 0.02)
    close(1000 * np.diag(fit.params["cov_noise"]), [5.37, 3.46, 2.83, 0.05], 0.02)
