import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_lyapunov
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bellmanjax as bj
from bellmanjax import families as F
from bellmanjax.components import (
    AR,
    Cycle,
    Factors,
    Intercept,
    Level,
    Regression,
    Seasonal,
    Structural,
    Trend,
)
from tests.support import KEY, ar1_states, close, counts, nile, noise, same_run, with_gaps

Y, X = with_gaps(np.cumsum(noise(60)), 0.1), noise(66, 2, seed=1)


def test_every_part_equals_statsmodels():
    parts = Trend() + Seasonal(4) + Seasonal(7.5, 2, name="wave") + Cycle(10) + AR(2) + Regression()
    params = {"sigma_level": 0.5, "sigma_slope": 0.1, "sigma_seasonal": 0.2, "sigma_wave": 0.15}
    params |= {"period_cycle": 10.0, "damping_cycle": 0.8, "sigma_cycle": 0.3, "sigma": 0.7}
    params |= {"phi_ar": [0.5, -0.2], "sigma_ar": 0.4, "beta_regression": [1.0, -2.0]}
    build = Structural(parts, variance=100.0)
    theirs = UnobservedComponents(
        Y,
        "lltrend",
        seasonal=4,
        freq_seasonal=[{"period": 7.5, "harmonics": 2}],
        cycle=True,
        damped_cycle=True,
        stochastic_cycle=True,
        autoregressive=2,
        exog=X[:60],
        tolerance=0,
    )
    values = [*np.square([0.7, 0.5, 0.1, 0.2, 0.15, 0.3, 0.4]), np.pi / 5, 0.8, 0.5, -0.2, 1, -2]
    theirs.update(values)
    T, Q = theirs["transition"], theirs["selection"] @ theirs["state_cov"] @ theirs["selection"].T
    start = block_diag(100 * np.eye(9), solve_discrete_lyapunov(T[9:, 9:], Q[9:, 9:]))
    theirs.ssm.initialize_known(np.zeros(13), T @ start @ T.T + Q)
    oracle = theirs.smooth(values)

    model = build(**params)
    result = bj.smooth(model, Y, inputs=X[:60])
    close(result.log_likelihood, oracle.llf_obs[~np.isnan(Y)][9:].sum())
    paths = build.decompose(result.smoothed, params, inputs=X[:60])
    expected = {"level": oracle.level, "slope": oracle.trend, "seasonal": oracle.seasonal}
    expected |= {
        "wave": oracle.freq_seasonal[0],
        "cycle": oracle.cycle,
        "ar": oracle.autoregressive,
    }
    for name, path in expected.items():
        close(paths[name].mean, path.smoothed, 1e-7)
        # statsmodels adds up the waves' variances and ignores their covariance.
        if name != "wave":
            close(paths[name].cov, path.smoothed_cov, 1e-6)
    close(paths["regression"].mean, X[:60] @ [1, -2])
    close(
        paths["signal"].mean, theirs["design"][0] @ oracle.smoothed_state + X[:60] @ [1, -2], 1e-7
    )
    ahead = bj.forecast(model, result.state, 6, inputs=X[60:])
    their_ahead = oracle.get_forecast(6, exog=X[60:])
    close(ahead.y.mean, their_ahead.predicted_mean, 1e-7)
    close(np.transpose(ahead.y.interval(0.9)), their_ahead.conf_int(alpha=0.1), 1e-7)


def test_the_nile_from_its_own_start_to_its_residuals():
    fit = bj.fit(Structural(Level()), nile())
    np.testing.assert_allclose(np.square(list(fit.params.values())), [1469.1, 15099], rtol=1e-3)
    residuals = fit.residuals()
    found = [residuals.ljung_box(9).statistic, residuals.skewness, residuals.kurtosis]
    np.testing.assert_allclose(found, [8.84, -0.03, 3.09], atol=0.005)
    assert fit.components()["level"].to_frame().index.equals(nile().index)


def test_fixed_dummies_equal_a_full_set_of_waves():
    def likelihood_and_signal(harmonics):
        build = Structural(Level() + Seasonal(4, harmonics, stochastic=False), F.Normal(1.0))
        result = bj.smooth(build(sigma_level=0.5), noise(40))
        return result.log_likelihood, build.decompose(result.smoothed, {"sigma_level": 0.5})[
            "signal"
        ].mean

    for dummies, waves in zip(likelihood_and_signal(None), likelihood_and_signal(2), strict=True):
        close(dummies, waves, 1e-5)


def test_varying_coefficients_without_shocks_are_least_squares():
    build, y = Structural(Regression("x", varying=True), F.Normal(1.0)), noise(66)
    result = bj.smooth(build(sigma_regression=[0, 0]), y, inputs={"x": X})
    paths = build.decompose(result.smoothed, {"sigma_regression": [0, 0]}, inputs={"x": X})
    close(paths["regression"].mean, X @ np.linalg.lstsq(X, y)[0], 1e-6)


def test_an_exposure_multiplies_the_mean():
    y, size = counts(30) + 1, np.linspace(1, 5, 30)
    model = Structural(Level(), F.Poisson, exposure="size", variance=1e7)(sigma_level=0.2)
    by_hand = bj.Signal(F.Poisson(), [1.0], lambda x: jnp.log(x["size"]))
    expected = bj.smooth(
        bj.Model(by_hand, bj.LinearGaussian(1.0, 0.04), bj.Diffuse([0.0])), y, inputs={"size": size}
    )
    same_run(bj.smooth(model, y, inputs={"size": size}), expected)


@pytest.mark.slow
def test_columns_with_different_families_recover_their_parameters():
    signal, rng = 2 + ar1_states(500, phi=1, sigma=0.05), np.random.default_rng(5)
    y = np.c_[rng.poisson(np.exp(signal)), 3 - 2 * signal + 0.3 * rng.normal(size=500)]
    fit = bj.fit(Structural(Level(), [F.Poisson, F.Normal]), y)
    truth = {"sigma_level": 0.05, "sigma_1": 0.3, "intercept_1": 3, "loading_1": -2}
    assert fit.converged
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 3 * fit.std_errors[name]
    assert fit.forecast(3).y.mean.shape == (3, 2)
    assert fit.residuals().jarque_bera().p_value.min() > 0.001


@pytest.mark.slow
def test_an_intercept_gives_each_column_of_factors_its_mean():
    means = np.array([5.0, -2, 40])
    y = means + noise(300)[:, None] * [1, 0.5, -1] + np.random.default_rng(1).normal(size=(300, 3))
    fit = bj.fit(Structural(Intercept() + Factors(1, 3)), y)
    found = [fit.params[name] for name in ("intercept", "intercept_1", "intercept_2")]
    close(found, y.mean(axis=0), 0.01)
    assert np.isfinite(fit.std_errors["intercept_2"])


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("family", [F.StudentT, F.StudentTDependence, F.Censored(F.StudentT, 0.0)])
def test_a_fit_is_planned_from_the_shapes_of_a_familys_parameters(family):
    y = abs(noise(20).reshape(10, 2))
    build, y = Structural(Level(), family), y if family is F.StudentTDependence else y[:, 0]
    with pytest.warns(bj.ConvergenceWarning, match="max_evaluations"):
        fit = bj.fit(build, y, max_evaluations=0)
    close(fit.log_likelihood, bj.log_likelihood(fit.model, y), 1e-4)


@pytest.mark.parametrize(
    ("family", "shapes"),
    [
        (F.NegativeBinomial, {"kappa": 3.0}),
        (F.Binomial, {}),
        (F.Weibull, {"kappa": 1.5}),
        (F.Exponential, {}),
        (F.StudentTVolatility, {"nu": 7.0}),
        (F.StudentT, {"sigma": 0.3, "nu": 5.0}),
        (F.GaussianDependence, {}),
    ],
)
def test_any_family_brings_a_usable_start(family, shapes):
    build = Structural(AR(), family)
    y = bj.simulate(build(phi_ar=0.8, sigma_ar=0.4, **shapes), KEY(0), 60).y
    start = {name: getattr(value, "value", value) for name, value in build.start(y).items()}
    assert list(start) == ["phi_ar", "sigma_ar", *shapes]
    assert bj.filter(build(**start), y).converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Structural(Level() + Trend()), "Two parts are called 'level'"),
        (lambda: Structural(Level())(sigma=1.0), "parameters are sigma_level, sigma"),
        (lambda: Structural(Level(), exposure="n"), "Only counts"),
        (lambda: Seasonal(12, 7), "at most 6 harmonics"),
        (lambda: Seasonal(365.25), "whole number"),
        (lambda: bj.fit(Structural(Level() + Regression()), Y), "needs its regressors"),
        (lambda: bj.fit(Structural(Level()), Y, {"sigma_levl": 1.0}), "Did you mean"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
