"""Data with known answers, and whole analyses from a table to a forecast."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bellmanjax as bj
from bellmanjax.components import AR, Level, Regression, Structural
from benchmarks.demo import exact_estimates, fit_volatility
from benchmarks.paper.leverage import flat
from benchmarks.real_fits import THETA_LOGISTIC, THETA_START, theta_logistic
from tests.support import KEY, PAPER, close, read_data

TIME = np.arange(1, 175)
WAVES = [f(2 * np.pi * TIME / period) for period in (12, 6) for f in (np.cos, np.sin)]
REGRESSORS = np.column_stack([np.ones(174), TIME / 1000, *WAVES])
POLIO = Structural(AR() + Regression(), bj.families.Poisson)
ADMB = {
    "phi_ar": 0.627366125345,
    "sigma_ar": np.exp(-0.619824344724),
    "beta_regression": [0.241572, -3.81430, 0.162091, -0.481715, 0.413095, -0.0109086],
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_demo_is_within_half_an_error_of_the_grids_estimates():
    fit, returns = fit_volatility()
    assert fit.converged and not fit.safeguarded
    exact, errors = exact_estimates(fit, returns.to_numpy())
    assert np.all(np.abs(flat(fit.params) - exact) < errors / 2)
    np.testing.assert_allclose(flat(fit.std_errors), errors, rtol=0.05)


def test_polio_joint_mode_and_exact_likelihood():
    y, model = read_data("polio.csv").cases, POLIO(**ADMB)
    mode = bj.joint_mode(model, y, inputs=REGRESSORS[:168])
    assert (
        np.abs(mode.smoothed.mean[:, 0] - read_data("polio_joint_mode.csv").u_mode.to_numpy()).max()
        < 1e-5
    )
    assert abs(mode.log_likelihood + 248.140) < 0.001
    sample = bj.importance_sample(model, y, KEY(0), 4000, inputs=REGRESSORS[:168])
    assert abs(sample.log_likelihood + 248.273) < 2 * sample.std_error < 0.05


def test_polio_laplace_fit():
    fit = bj.fit(POLIO, read_data("polio.csv").cases, inputs=REGRESSORS[:168], likelihood="laplace")
    np.testing.assert_allclose(flat(fit.params), np.hstack(list(ADMB.values())), rtol=1e-3)


def test_polio_from_table_to_forecast():
    cases = read_data("polio.csv", index_col="month", parse_dates=True).cases
    fit = bj.fit(POLIO, cases, inputs=REGRESSORS[:168], method=bj.Method(order=2))
    bj.plot.components(fit.components())
    ahead = fit.forecast(6, inputs=REGRESSORS[168:]).to_frame()
    close(flat(fit.params), [0.669, 0.514, 0.239, -3.73, 0.163, -0.480, 0.413, -0.010], 2e-3)
    assert str(ahead.index[0].date()) == "1984-01-01" and np.all(ahead["upper"] > ahead["mean"])


@pytest.mark.slow
def test_the_readmes_two_functions_do_everything_on_polio():
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    names = {}
    exec(readme.split("```python")[1].split("\ny = ")[0].replace("bj.configure()", ""), names)
    cases, start = (
        read_data("polio.csv").cases,
        {"c": 0.0, "phi": bj.Bounded(0.5, -1, 1), "sigma": bj.Positive(0.2)},
    )
    fit = bj.fit(names["counts"], cases, start)
    c, phi, sigma = fit.params.values()
    family = bj.Model(bj.families.Poisson(), bj.LinearGaussian(phi, sigma**2, c))
    assert fit.converged
    close(fit.log_likelihood, bj.log_likelihood(family, cases))
    close(fit.residuals().values, bj.residuals(family, cases).values, 1e-5)
    close(fit.forecast(3).y.mean, bj.forecast(family, fit.filter().state, 3).y.mean, 0.05)
    mean = np.exp(c / (1 - phi) + sigma**2 / (1 - phi**2) / 2)
    close(bj.simulate(fit.model, KEY(0), 5000).y.mean(), mean, 0.05)


def test_the_theta_logistic_from_tmbs_start():
    fit = bj.fit(theta_logistic, read_data("theta_logistic.csv").log_population, THETA_START)
    estimates, errors = np.array(THETA_LOGISTIC)
    assert fit.converged and np.all(np.abs(flat(fit.params) - estimates) < errors / 2)


@pytest.mark.slow
def test_boat_race_from_table_to_forecast():
    wins = read_data("boat_race.csv", index_col="year").cambridge_win
    fit = bj.fit(Structural(Level(), bj.families.Binomial), wins)
    bj.plot.states(fit.components()["level"], wins, transform=lambda a: 1 / (1 + np.exp(-a)))
    ahead = fit.forecast(3).to_frame()
    assert fit.converged and fit.observations == 183 - 28 - 1
    assert list(ahead.index) == [2012, 2013, 2014] and ahead["mean"].between(0.2, 0.8).all()


@pytest.mark.slow
def test_tokyo_rainfall_from_table_to_forecast():
    table = read_data("tokyo_rainfall.csv", index_col="day")
    family = bj.families.Binomial(lambda trials: trials)
    fit = bj.fit(Structural(Level(), family), table.rainy, inputs=table.trials)
    level = fit.components()["level"]
    bj.plot.states(level, table.rainy / table.trials, transform=lambda a: 1 / (1 + np.exp(-a)))
    ahead = fit.forecast(7, inputs=np.full(7, 2)).to_frame()
    chance = 1 / (1 + np.exp(-level.mean))
    assert fit.converged and abs(chance.mean() - table.rainy.sum() / table.trials.sum()) < 0.03
    assert ahead.index[0] == 367 and ahead["mean"].between(0, 1).all()


@pytest.mark.slow
def test_cloud_counts():
    fit = bj.fit(
        bj.models.Cloud(60, diffuse=True),
        read_data("cloud_counts.csv", index_col="t"),
        method=PAPER,
    )
    gaps = np.abs(flat(fit.params) - np.array([-3.18, 0.236, 0.048, 0.377, 1.72, 6.84]))
    paper_errors = np.array([0.242, 0.053, 0.040, 0.056, 0.100, 0.471])
    assert fit.converged and np.all(gaps < paper_errors / 2)
