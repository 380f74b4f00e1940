"""`Diffuse(variance=inf)` against statsmodels, and against ever wider starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import (
    SMOOTHER_STATE,
    SMOOTHER_STATE_COV,
    KalmanSmoother,
)
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bellmanjax as bj
from bellmanjax import families as F
from bellmanjax.components import Level, Regression, Seasonal, Structural, Trend
from tests.support import (
    KEY,
    PAPER,
    ar1,
    close,
    counts,
    differences,
    nan,
    nile,
    noise,
    same_run,
    trees_close,
)

FLAT = bj.Diffuse(variance=jnp.inf)
T = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 0.6]])
Y = np.cumsum(noise(20, 3), axis=0)
Y[0, 0] = Y[1] = Y[2, :2] = Y[7, 1] = nan


def system(p):
    Z = jnp.array([[1, 0, 1], [2, 0, 0], [1, 0, -1.0]]).at[1, 2].set(p[2])
    return Z, p[0] * (jnp.eye(3) + 0.3), jnp.diag(jnp.array([p[1], 0.1, 0.64]))


def trend_and_cycle(p):
    Z, H, Q = system(p)
    init = bj.Diffuse(variance=[np.inf, np.inf, 1.0])
    return bj.Model(bj.Signal(F.Normal(H), Z), bj.LinearGaussian(T, Q), init)


def oracle(p):
    theirs = KalmanSmoother(3, 3, 3, tolerance=0)
    theirs.bind(Y.copy())
    theirs["design"], theirs["obs_cov"], theirs["state_cov"] = map(np.array, system(p))
    theirs["transition"], theirs["selection"] = T, np.eye(3)
    start = Initialization(3)
    start.set((0, 2), "diffuse")
    start.set(2, "known", stationary_cov=[[1.0]])
    theirs.initialize(start)
    return theirs.smooth(smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)


def without_pins(result):
    """statsmodels gives each pinning element a term from its diffuse variance alone."""
    variances = np.einsum("iit->it", result.forecasts_error_diffuse_cov)
    pins = variances[variances > 1e-10]
    return result.llf + np.sum(np.log(2 * np.pi * pins)) / 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The univariate filtering approach")
def test_several_columns_with_gaps_equal_statsmodels():
    p = np.array([0.7, 0.4, 0.5])
    result, theirs = bj.smooth(trend_and_cycle(p), Y), oracle(p)
    close(result.log_likelihood, without_pins(theirs))
    close(result.smoothed.mean, theirs.smoothed_state.T)
    close(result.smoothed.cov, theirs.smoothed_state_cov.T)
    close(result.filtered.mean[2:], theirs.filtered_state.T[2:])
    close(result.filtered.cov[2:], theirs.filtered_state_cov.T[2:])
    assert np.isinf(result.filtered.std[:3]).sum(axis=1).tolist() == [1, 2, 0]
    gradient = jax.grad(lambda p: bj.log_likelihood(trend_and_cycle(p), Y))(p)
    close(gradient, differences(lambda p: without_pins(oracle(p)), p), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("period", [4, 12])
def test_a_seasonal_with_an_early_gap_equals_statsmodels(period):
    y = np.cumsum(noise(40))
    y[1] = nan
    theirs = UnobservedComponents(y, "llevel", seasonal=period, use_exact_diffuse=True)
    expected = theirs.smooth([0.49, 0.25, 0.04])
    is_pin = expected.filter_results.forecasts_error_diffuse_cov[0, 0] > 1e-10
    is_pin &= ~np.isnan(y)
    build = Structural(Level() + Seasonal(period))
    model = build(sigma=0.7, sigma_level=0.5, sigma_seasonal=0.2)
    result = bj.smooth(model, y, variances_only=period == 12)
    close(result.log_likelihood_terms, np.where(is_pin, 0, expected.llf_obs))
    assert np.flatnonzero(is_pin)[-1] == period + 1
    close(result.smoothed.mean, expected.smoothed_state.T)
    close(result.smoothed.std**2, np.einsum("iit->ti", expected.smoothed_state_cov))
    standardised = np.where(is_pin | np.isnan(y), nan, expected.standardized_forecasts_error[0])
    close(bj.residuals(model, y).values, standardised)


def late_effect(family, **params):
    build = Structural(Level() + Regression(varying=True), family)
    return build(**{"sigma_level": 0.2, "sigma_regression": [0.0]} | params)


def test_a_direction_is_left_out_when_it_is_first_seen_also_in_pieces():
    x, y = (np.arange(30) >= 20) * 1.0, noise(30)
    model = late_effect(F.Normal(1.0))
    whole = bj.smooth(model, y, inputs=x)
    assert np.flatnonzero(whole.log_likelihood_terms == 0).tolist() == [0, 20]
    early = bj.smooth(model, y[:15], inputs=x[:15])
    assert np.isinf(early.smoothed.std[:, 1]).all() and np.isfinite(early.smoothed.std[:, 0]).all()
    later = bj.smooth(model, y[15:], inputs=x[15:], state=early.state)
    close(early.log_likelihood + later.log_likelihood, whole.log_likelihood)
    close(later.smoothed.mean, whole.smoothed.mean[15:])
    assert np.isfinite(bj.forecast(model, early.state, 2, inputs=[0.0, 0.0]).y.std).all()
    with pytest.warns(bj.ConvergenceWarning, match="never pinned down, at 1 of 2 steps, first 2"):
        assert np.isinf(bj.forecast(model, early.state, 2, inputs=[0.0, 1.0]).y.std[1])


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(-9, 9), st.integers(-9, 9), st.sampled_from(["Normal", "StudentT", "Poisson"]))
def test_no_result_depends_on_units(y_power, x_power, name):
    def run(unit, x_unit):
        family = {"Normal": F.Normal(unit**2), "StudentT": F.StudentT(unit, 5.0)}.get(name)
        sigmas = {"sigma_level": 0.2 * unit, "sigma_regression": [0.05 * unit / x_unit]}
        model = late_effect(family or F.Poisson(), **sigmas)
        y, x = np.r_[0, counts(29)] * unit, noise(30) * x_unit
        result, scales = bj.smooth(model, y, inputs=x), np.array([unit, unit / x_unit])
        total = result.log_likelihood + 28 * np.log(unit)
        return total, result.smoothed.mean / scales, result.smoothed.std / scales

    scaled = run(1.0 if name == "Poisson" else 10.0**y_power, 10.0**x_power)
    for found, expected in zip(scaled, run(1.0, 1.0), strict=True):
        close(found, expected, 1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_the_nile_in_other_units(unit):
    fit = bj.fit(Structural(Level()), nile() * unit)
    variances = np.square(list(fit.params.values())) / unit**2
    np.testing.assert_allclose(variances, [1469.1, 15099], rtol=1e-3)
    close(fit.log_likelihood + 99 * np.log(unit), -632.5456, 1e-6)
    assert fit.observations == 99


def walk(init, **options):
    return bj.Model(F.Poisson(), bj.LinearGaussian(1.0, 0.04), init, **options)


def test_a_first_count_gives_the_posterior_of_a_flat_prior():
    y = np.r_[7, counts(29)]
    first = bj.filter(walk(FLAT), y, method=PAPER)
    close([first.filtered.mean[0], first.filtered.cov[0]], [np.log(7), 1 / 7], 1e-7)
    close(first.log_likelihood, bj.log_likelihood(walk(bj.Diffuse()), y, method=PAPER), 1e-6)
    matched = bj.filter(walk(FLAT), y, method=bj.Method(order="moments")).filtered
    close([matched.mean[0], matched.cov[0]], [special.digamma(7), special.polygamma(1, 7)], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("first", [7, 0])
def test_the_whole_path_takes_the_same_start_as_the_filter(first):
    y = np.r_[first, counts(29)]
    finite = walk(bj.Diffuse() if first else bj.Gaussian(0.0, 100.0), burn_in=1)
    found, expected = bj.filter(walk(FLAT), y), bj.filter(finite, y)
    trees_close(found.filtered, expected.filtered, 1e-6)
    close(found.log_likelihood, expected.log_likelihood, 1e-6)
    found, expected = bj.joint_mode(walk(FLAT), y), bj.joint_mode(finite, y)
    close(found.smoothed.mean, expected.smoothed.mean, 1e-5)
    close(found.log_likelihood, expected.log_likelihood, 1e-6)


def test_only_the_pinning_count_of_a_row_is_left_out():
    y = np.c_[counts(10) + 1, counts(10, 3)]
    wide = bj.Model(
        bj.Signal(F.Poisson(), [[1.0], [1.0]]),
        bj.LinearGaussian(1.0, 0.04),
        bj.Diffuse(),
        burn_in=0,
    )
    alone = np.where(np.arange(20).reshape(10, 2) == 0, y, nan)
    expected = bj.log_likelihood(wide, y) - bj.log_likelihood(wide, alone)
    close(bj.log_likelihood(bj.Model(wide.obs, wide.trans, FLAT), y), expected, 1e-6)


def test_many_states_of_counts_approach_a_wide_start():
    y, params = counts(40) + 1, {"sigma_level": 0.1, "sigma_slope": 0.01, "sigma_seasonal": 0.05}
    exact, wide = (Structural(Trend() + Seasonal(8), F.Poisson, variance=v) for v in (None, 1e9))
    found, expected = (bj.filter(build(**params), y) for build in (exact, wide))
    close(found.log_likelihood, expected.log_likelihood, 1e-6)
    close(found.filtered.cov[8:], expected.filtered.cov[8:], 1e-6)


def test_slow_waves_are_pinned_down_without_a_warning():
    days = np.arange(730)
    y = 5 + np.sin(2 * np.pi * days / 365.25) + 0.3 * noise(730)
    build = Structural(Level(stochastic=False) + Seasonal(365.25, 2, stochastic=False))
    angles = 2 * np.pi * np.outer(days, [1, 2]) / 365.25
    design = np.c_[np.ones(730), np.sin(angles), np.cos(angles)]
    result = bj.smooth(build(sigma=0.3), y)
    signal = build.decompose(result.smoothed, {"sigma": 0.3})["signal"]
    close(signal.mean, design @ np.linalg.lstsq(design, y)[0], 1e-4)
    assert np.sum(result.log_likelihood_terms == 0) == 5


@pytest.mark.slow
def test_a_variance_that_is_known_only_when_the_code_runs():
    run = jax.jit(lambda v: bj.filter(walk(bj.Diffuse(variance=v)), counts(30) + 1))
    for variance in (np.inf, 50.0):
        expected = bj.Model(
            F.Poisson(), bj.LinearGaussian(1.0, 0.04), bj.Diffuse(variance=variance)
        )
        same_run(run(variance), jax.jit(bj.filter)(expected, counts(30) + 1))


def test_a_flat_state_is_simulated_from_its_mean_and_needs_a_linear_transition():
    still = bj.Model(F.Poisson(), bj.LinearGaussian(1.0, 0.0), bj.Diffuse(2.0, np.inf))
    close(bj.simulate(still, KEY(0), 3).states, [2, 2, 2])
    with pytest.raises(ValueError, match="infinite variance needs a linear Gaussian"):
        bj.filter(ar1("plain", init=FLAT), counts(30))


def test_a_wide_start_on_the_wrong_scale_says_so():
    def censored(y, a):
        return jax.scipy.stats.norm.logcdf(y, a, 1e6)

    with pytest.warns(bj.ConvergenceWarning, match="not diffuse at the scale"):
        bj.filter(bj.Model(censored, bj.LinearGaussian(1.0, 1.0), FLAT), [0.0, 1e6])


@pytest.mark.exhaustive_after(1)
@pytest.mark.slow
@pytest.mark.parametrize("family", [F.Normal, F.Poisson])
def test_a_yearly_wave_seen_day_by_day_keeps_its_gradient_and_can_be_fitted(family):
    # The first days can barely tell the harmonics apart, so variances pass through 1e10.
    y = np.round(np.exp(2 + np.sin(2 * np.pi * np.arange(730) / 365.25) / 3) + noise(730))
    build = Structural(Level() + Seasonal(365.25, 2), family)
    point = np.log([0.01, 0.002, 1.0][: len(build.parameters)])

    @jax.jit
    def likelihood(logs):
        return bj.log_likelihood(
            build(**dict(zip(build.parameters, jnp.exp(logs), strict=True))), y
        )

    close(jax.grad(likelihood)(point), differences(likelihood, point, 1e-3), 1e-3)
    fit = bj.fit(build, y)
    assert fit.converged
    # Time reversed, the model is the same.
    if family is F.Normal:
        close(*fit.smooth().smoothed.std[np.array([0, -1]), 0], 1e-6)
