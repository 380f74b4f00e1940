"""Updates, forecasts and residuals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from scipy import integrate
from statsmodels.stats.diagnostic import acorr_ljungbox

import bellmanjax as bj
from tests.support import (
    KEY,
    ar1,
    close,
    counts,
    every_form,
    gaussian_model,
    kalman,
    log_poisson,
    nan,
    noise,
    random_system,
    transition,
    with_gaps,
)


def lagged(form="linear", init=None):
    obs = bj.Signal(bj.families.Poisson(), d=lambda x, past: x + 0.2 * jnp.log1p(past[1]))
    return bj.Model(obs, transition(form), init or bj.Diffuse(), lags=2, fill=0)


@pytest.mark.exhaustive_after(1)
@every_form
def test_updates_and_a_resumed_filter_equal_one_run(form):
    model, y, x = lagged(form), np.r_[nan, with_gaps(counts(19) + 1)], noise(20) / 5
    whole, state = bj.filter(model, y, inputs=x), None
    for t in range(10):
        step = bj.update(model, state, y[t], inputs=x[t])
        close(step.filtered.mean, whole.filtered.mean[t], 1e-12)
        close(step.filtered.cov, whole.filtered.cov[t], 1e-12)
        close(step.log_likelihood, whole.log_likelihood_terms[t], 1e-12)
        state = step.state
    rest = bj.filter(model, np.r_[y[10:], [nan] * 10], inputs=np.r_[x[10:], x[10:]], state=state)
    close(rest.filtered.mean[:10], whole.filtered.mean[10:], 1e-12)
    close(rest.log_likelihood, whole.log_likelihood_terms[10:].sum(), 1e-12)
    assert jax.tree.map(jnp.shape, state) == jax.tree.map(jnp.shape, whole.state)


def test_second_order_updates_inside_a_scan():
    model, y, method = ar1(), counts(), bj.Method(order=2)

    def step(state, y_t):
        result = bj.update(model, state, y_t, method=method)
        return result.state, result.filtered.mean

    means = jax.lax.scan(step, bj.filter(model, y[:5], method=method).state, y[5:])[1]
    close(means, bj.filter(model, y, method=method).filtered.mean[5:], 1e-12)


def test_gaussian_forecasts_are_exact():
    system, y = random_system(0, 3, 2), noise(10, 2)
    model = gaussian_model(**system)
    result = bj.forecast(model, bj.filter(model, y).state, 4)
    oracle = kalman(np.r_[y, np.full((4, 2), nan)], **system)
    close(result.states.mean, oracle.predicted_state.T[10:14])
    close(result.states.cov, oracle.predicted_state_cov.T[10:14])
    close(result.y.mean, oracle.forecasts.T[10:])
    close(result.y.cov, oracle.forecasts_error_cov.T[10:])


def mixed_poisson_cdf(k, mean, std):
    def weighted(z):
        return scipy.stats.poisson.cdf(k, np.exp(mean + std * z)) * scipy.stats.norm.pdf(z)

    edge = np.clip((np.log(k + 0.5) - mean) / std, -8, 8) if k >= 0 else 0
    return integrate.quad(weighted, -9, 9, points=[edge], limit=200)[0]


@pytest.mark.exhaustive_after(1)
@every_form
def test_count_forecasts(form):
    model = ar1(form, c=0.2)
    result = bj.forecast(model, bj.filter(model, counts() + 5).state, 3, key=KEY(1), draws=20_000)
    mean, std = np.asarray(result.states.mean), np.asarray(result.states.std)
    np.testing.assert_allclose(
        result.y.mean, np.exp(mean + std**2 / 2), 1e-12 if form == "linear" else 0.02
    )
    for tail, ends in zip([0.05, 0.95], result.y.interval(0.9), strict=True):
        for end, law in zip(np.asarray(ends), zip(mean, std, strict=True), strict=True):
            assert (
                mixed_poisson_cdf(end - 1, *law) - 0.01 < tail < mixed_poisson_cdf(end, *law) + 0.01
            )


def test_forecasts_feed_back_their_own_draws():
    trans = bj.LinearGaussian(0.0, 0.5, lambda past: 0.8 * past[0])
    model = bj.Model(bj.families.Normal(0.5), trans, bj.Gaussian(0.0, 1.0), lags=1)
    result = bj.forecast(model, bj.filter(model, [0.0, 5.0]).state, 3, draws=40_000)
    variances = np.cumsum(0.64 ** np.arange(3))
    close(result.y.mean, 5 * 0.8 ** np.arange(1, 4), 0.02)
    close(result.y.std**2, variances, 0.02)
    close(result.states.cov, variances - 0.5, 0.02)


def test_a_forecast_says_what_it_lacks():
    state = bj.filter(lagged(), counts(5) + 1, inputs=np.zeros(5)).state
    with pytest.raises(ValueError, match=r"future values.*each of the 3 steps"):
        bj.forecast(lagged(), state, 3)
    with pytest.raises(ValueError, match=r"inputs\[1\] is NaN"):
        bj.forecast(lagged(), state, 2, inputs=[0, nan])
    assert np.diff(bj.forecast(lagged(), state, 2, inputs=[0, 3]).y.mean) > 10
    plain = bj.Model(log_poisson, lambda a, b: -((a - 0.5 * b) ** 2), bj.Gaussian(4.0, 1.0))
    result = bj.forecast(plain, bj.filter(plain, [nan]).state, 2)
    close(result.states.mean, [1, 0.5])
    with pytest.raises(TypeError, match="needs a sampler"):
        result.y.interval(0.9)


def test_gaussian_residuals_and_their_tests():
    y = noise(80)
    result = bj.residuals(ar1(obs=bj.families.Normal(0.5)), y)
    expected = kalman(y, 0.9, 0.1, 1, 0.5, 0, 1).standardized_forecasts_error[0]
    close(result.values, expected)
    close(result.ljung_box(7), acorr_ljungbox(expected, [7]).iloc[0])
    close(result.jarque_bera(), scipy.stats.jarque_bera(expected))
    assert "Ljung-Box(10)" in str(result)


@pytest.mark.parametrize("level", [1, 5000])
def test_count_residuals_lie_in_their_step_of_the_predictive_law(level):
    model = ar1(c=0.1 * np.log(level), init=bj.Gaussian(np.log(level), 1.0))
    y = level * counts(8) + level - 1
    chances = scipy.stats.norm.cdf(bj.residuals(model, y).values)
    predicted = bj.filter(model, y).predicted
    for chance, k, *law in zip(
        chances, y, *map(np.asarray, (predicted.mean, predicted.std)), strict=True
    ):
        assert mixed_poisson_cdf(k - 1, *law) - 1e-4 <= chance <= mixed_poisson_cdf(k, *law) + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "law"),
    [
        (bj.families.NegativeBinomial(3.0), lambda a: scipy.stats.nbinom(3, 3 / (3 + np.exp(a)))),
        (bj.families.Binomial(40), lambda a: scipy.stats.binom(40, 1 / (1 + np.exp(-a)))),
    ],
)
def test_count_residuals_are_right_under_any_spread(family, law):
    y, z = np.tile([0.0, 1, 7, 39, 40], 4), scipy.stats.norm.ppf((np.arange(9999) + 0.5) / 9999)
    stds, keys = np.repeat([1e-3, 0.3, 1, 3], 5), jax.random.split(KEY(1), 20)
    model = bj.Model(family, bj.LinearGaussian(0.0, lambda std: std**2), bj.Gaussian(0.0, 1.0))
    found = scipy.stats.norm.cdf(bj.residuals(model, y, inputs=stds, key=KEY(1)).values)
    above, below = (law(stds * z[:, None]).cdf(y - k).mean(axis=0) for k in (0, 1))
    jitter = [jax.random.uniform(jax.random.split(key)[0]) for key in keys]
    close(found, above - jitter * (above - below), 1e-4)


def test_an_update_reads_anew_what_its_model_does_not_keep():
    class Noise:
        variance = 1.0

    log_obs = lambda y, a: -((y - a) ** 2) / Noise.variance / 2  # noqa: E731
    model = bj.Model(log_obs, bj.LinearGaussian(0.0, 1.0))
    for Noise.variance in (1.0, 3.0):
        close(bj.update(model, None, 4.0).filtered.mean, 4 / (1 + Noise.variance))


@pytest.mark.slow
def test_residuals_of_a_density_that_sees_the_whole_state():
    model = bj.models.LeverageSV(1)(0.0, 0.0, 0.95, 0.2, [-0.4, -0.3])
    y, rng = noise(20), np.random.default_rng(0)
    chances = scipy.stats.norm.cdf(bj.residuals(model, y).values)
    predicted = bj.filter(model, y).predicted
    for t in range(1, 20):
        h, h_prev = rng.multivariate_normal(predicted.mean[t], predicted.cov[t], 50_000).T
        surprise = (h - 0.95 * h_prev) / 0.2 + 0.3 * y[t - 1] * np.exp(-h_prev / 2)
        law = scipy.stats.norm(-0.4 / 0.91 * surprise, np.sqrt(1 - 0.16 / 0.91))
        close(chances[t], law.cdf(y[t] * np.exp(-h / 2)).mean(), 0.02)
