"""What follows a fit: functions of the state, uncertain parameters, joint draws and rankings."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import bellmanjax as bj
from bellmanjax.components import AR, Intercept, Level, Seasonal, Structural
from tests.support import close, compilations, noise

Z, Y = np.array([[1.0, 0.5], [0.0, 1.0]]), 0.5 * noise(12, 2)
MODEL = bj.Model(
    bj.Signal(bj.families.Normal(0.3), Z, d=lambda x: x),
    bj.LinearGaussian(0.8, np.array([0.1, 0.2])),
)
X = np.linspace(0, 1, 12)


@pytest.mark.parametrize("variance", [1.0, 10.0])
def test_a_rate_under_a_wide_law_has_the_lognormal_moments(variance):
    law, exact = bj.Gaussian(np.zeros((2, 9)), np.full((2, 9), variance)), np.exp(variance / 2)
    rate = law.derived(jnp.exp)
    np.testing.assert_allclose(rate.mean, exact, 0.002)
    np.testing.assert_allclose(rate.std, exact * np.expm1(variance) ** 0.5, 0.01)
    total = bj.Gaussian(np.zeros(2), variance * np.eye(2)).derived(lambda a: jnp.exp(a).sum())
    np.testing.assert_allclose(total.mean, 2 * exact, 0.02)
    # Far points leave the domain, which the law all but never does.
    close(bj.Gaussian(100.0, variance * 10).derived(jnp.sqrt).mean, 10 - variance / 800, 1e-4)


def test_a_signal_and_its_rate():
    result = bj.smooth(MODEL, pd.DataFrame(Y, 2000 + np.arange(12)), inputs=X)
    mean, cov = X[:, None] + result.smoothed.mean @ Z.T, Z @ result.smoothed.cov @ Z.T
    close(result.signal.mean, mean)
    close(result.signal.cov, cov)
    rate = result.smoothed.derived(lambda a, x: jnp.exp(x + Z[0] @ a), inputs=X)
    std = cov[:, 0, 0] ** 0.5
    law = scipy.stats.lognorm(std, scale=np.exp(mean[:, 0]))
    close(
        [rate.mean, rate.std, *rate.interval(0.9)],
        [law.mean(), law.std(), *law.interval(0.9)],
        0.006,
    )
    assert rate.to_frame().index[0] == 2000
    close(result.state.filtered.derived(jnp.sum).std, result.filtered.cov[-1].sum() ** 0.5, 1e-6)
    thin = bj.filter(MODEL, Y, inputs=X, variances_only=True).filtered
    close(thin.derived(jnp.square).mean, thin.mean**2 + thin.cov, 1e-6)
    with pytest.raises(ValueError, match="only their variances"):
        thin.derived(jnp.sum)
    ahead = bj.forecast(MODEL, result.state, 2, inputs=X[:2])
    close(ahead.signal.cov + 0.3 * np.eye(2), ahead.y.cov)


def test_a_gaussian_total_has_the_right_interval():
    model = bj.Model(bj.families.Normal(1.0), bj.LinearGaussian(1.0, 0.5), bj.Gaussian(0.0, 0.0))
    ahead = bj.forecast(model, bj.filter(model, [0.0]).state, 10)
    variance = 100 / 3 + 0.5 * np.sum(np.arange(1, 11) ** 2) + 10
    close(ahead.y.draws.sum(axis=1).std(), variance**0.5, 0.03)
    close((ahead.y.draws - ahead.state_draws).std(), 1, 0.02)


def test_uncertain_parameters_give_students_interval():
    def build(mean, sigma):
        return bj.Model(bj.families.Normal(sigma**2), bj.LinearGaussian(0.0, 0.0, mean))

    y = 3 + noise(10)
    fit = bj.fit(build, y, {"mean": 0.0, "sigma": bj.Positive(1.0)})
    # The posterior on a grid, under the prior that the manual states.
    sigma = np.exp(log_sigma := np.linspace(-3, 4, 2001))
    prior = scipy.stats.logistic.pdf(log_sigma, max(0, np.log(y.std())) + 1)
    shares = prior * sigma**-9 * np.exp(-10 * y.var() / sigma**2 / 2)
    variance = shares @ sigma**2 / shares.sum()
    close(fit.forecast(1, parameter_uncertainty=True).y.std, (1.1 * variance) ** 0.5, 0.05)
    close(fit.smooth(parameter_uncertainty=True).smoothed.std, (variance / 10) ** 0.5, 0.05)
    paths = fit.sample_paths(draws=200, parameter_uncertainty=True)
    assert paths.shape == (200, 10)
    close(paths.std(), (variance / 10) ** 0.5, 0.08)


@pytest.mark.slow
def test_fits_are_ranked_alike_in_any_units():
    y = 0.3 * noise(40).cumsum() + noise(40, seed=1)
    builds = {
        "level": Structural(Level()),
        "seasons": Structural(Level() + Seasonal(4, stochastic=False)),
    }
    fits = [{name: bj.fit(build, unit * y) for name, build in builds.items()} for unit in (1, 1e4)]
    small, large = map(bj.compare, fits)
    assert list(small.index) == list(large.index) and set(small["observations"]) == {36}
    close(small["log_likelihood"] - large["log_likelihood"], 36 * np.log(1e4), 1e-5)
    close(
        small.loc["level", "aic"], 4 - 2 * fits[0]["level"].filter().log_likelihood_terms[4:].sum()
    )
    with pytest.raises(ValueError, match="different data"):
        bj.compare([fit["level"] for fit in fits])


def test_an_intercept_is_the_mean_of_a_stationary_model(tmp_path):
    from statsmodels.tsa.arima.model import ARIMA

    y = 5 + noise(60) + 0.5 * np.roll(noise(60), 1)
    build = Structural(Intercept() + AR(1), bj.families.Normal(0.0))
    fit, expected = bj.fit(build, y), ARIMA(y, order=(1, 0, 0)).fit()
    close([fit.params["intercept"], fit.log_likelihood], [expected.params[0], expected.llf], 1e-4)
    close(fit.components()["signal"].mean, y)
    bj.save(tmp_path / "fit", fit)
    shorter = bj.fit(build, y[:57])
    residuals = shorter.residuals()
    with compilations() as found:
        bj.save(tmp_path / "fit", shorter)
        str(shorter), str(residuals), residuals.ljung_box(40)
    assert not found
    close(bj.load(tmp_path / "fit").params["intercept"], shorter.params["intercept"])
