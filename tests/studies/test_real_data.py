"""Data with known answers, and whole analyses from a table to a forecast."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import linalg, stats

import bellmanjax as bj
from bellmanjax.components import AR, Level, Regression, Structural
from benchmarks.demo import exact_estimates, fit_volatility
from benchmarks.grid import grid_filter
from benchmarks.paper.leverage import flat
from benchmarks.real_fits import THETA_LOGISTIC, THETA_START, theta_logistic
from tests.support import KEY, PAPER, close, differences, log_poisson, read_data

TIME = np.arange(1, 175)
WAVES = [f(2 * np.pi * TIME / period) for period in (12, 6) for f in (np.cos, np.sin)]
REGRESSORS = np.column_stack([np.ones(174), TIME / 1000, *WAVES])
POLIO = Structural(AR() + Regression(), bj.families.Poisson)
ADMB = {
    "phi_ar": 0.627366125345,
    "sigma_ar": np.exp(-0.619824344724),
    "beta_regression": [0.241572, -3.81430, 0.162091, -0.481715, 0.413095, -0.0109086],
}
# Their Monte Carlo estimates (1999), in the same order.
KUK_AND_CHENG = np.array([0.665, 0.519, 0.244, -3.82, 0.162, -0.478, 0.413, -0.0109])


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


def polio_by_laplace(y):
    """Laplace's formula with dense matrices, around ADMB's own mode."""
    u, (phi, sigma, beta) = read_data("polio_joint_mode.csv").u_mode.to_numpy(), ADMB.values()
    cov = linalg.toeplitz(sigma**2 / (1 - phi**2) * phi ** np.arange(168))
    rate = np.exp(REGRESSORS[:168] @ beta + u)
    joint = stats.poisson.logpmf(y, rate).sum() + stats.multivariate_normal.logpdf(u, cov=cov)
    return joint - np.linalg.slogdet((np.linalg.inv(cov) + np.diag(rate)) / (2 * np.pi))[1] / 2


def polio_by_grid(y):
    phi, sigma, beta = ADMB.values()
    rows = np.column_stack([y, REGRESSORS[:168] @ beta])
    return grid_filter(lambda row, u: log_poisson(row[0], row[1] + u), 0, phi, sigma, rows)[1]


@pytest.mark.slow
def test_polio_joint_mode_and_exact_likelihood():
    y, model = read_data("polio.csv").cases, POLIO(**ADMB)
    mode = bj.joint_mode(model, y, inputs=REGRESSORS[:168])
    assert (
        np.abs(mode.smoothed.mean[:, 0] - read_data("polio_joint_mode.csv").u_mode.to_numpy()).max()
        < 1e-5
    )
    assert abs(mode.log_likelihood - polio_by_laplace(y.to_numpy())) < 0.001
    sample = bj.importance_sample(model, y, KEY(0), 4000, inputs=REGRESSORS[:168])
    assert abs(sample.log_likelihood - polio_by_grid(y.to_numpy())) < 2 * sample.std_error < 0.05


def test_polio_laplace_fit():
    fit = bj.fit(POLIO, read_data("polio.csv").cases, inputs=REGRESSORS[:168], likelihood="laplace")
    np.testing.assert_allclose(flat(fit.params), np.hstack(list(ADMB.values())), rtol=1e-3)


def test_polio_from_table_to_forecast():
    cases = read_data("polio.csv", index_col="month", parse_dates=True).cases
    fit = bj.fit(POLIO, cases, inputs=REGRESSORS[:168], method=bj.Method(order=2))
    bj.plot.components(fit.components())
    ahead = fit.forecast(6, inputs=REGRESSORS[168:]).to_frame()
    assert np.all(np.abs(flat(fit.params) - np.array(KUK_AND_CHENG)) < flat(fit.std_errors) / 10)
    assert str(ahead.index[0].date()) == "1984-01-01" and np.all(ahead["upper"] > ahead["mean"])


@pytest.mark.exhaustive
def test_the_readmes_two_functions_do_everything_on_polio():
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    names = {}
    exec(readme.split("```python")[1].split("\ny = ")[0].replace("bj.configure()", ""), names)
    cases = read_data("polio.csv").cases
    start = {"c": 0.0, "phi": bj.Bounded(0.5, -1, 1), "sigma": bj.Positive(0.2)}
    fit = bj.fit(names["counts"], cases, start)
    c, phi, sigma = fit.params.values()
    family = bj.Model(bj.families.Poisson(), bj.LinearGaussian(phi, sigma**2, c))
    assert fit.converged
    close(fit.log_likelihood, bj.log_likelihood(family, cases))
    close(fit.residuals().values, bj.residuals(family, cases).values, 1e-5)
    close(fit.forecast(3).y.mean, bj.forecast(family, fit.filter().state, 3).y.mean, 0.05)
    mean = np.exp(c / (1 - phi) + sigma**2 / (1 - phi**2) / 2)
    close(bj.simulate(fit.model, KEY(0), 5000).y.mean(), mean, 0.05)


@pytest.mark.exhaustive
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


def cloud_by_table_3(params, y):
    """The paper's pseudo log likelihood without its first term, in NumPy."""
    model = bj.models.Cloud(60, diffuse=True)(*params)
    T, Q, c = (np.asarray(part) for part in (model.trans.T, model.trans.Q, model.trans.c))
    a, P, terms = np.full(60, params[0]), model.init.cov * np.eye(60), []
    for row in y:
        predicted, prior = c + T @ a, np.linalg.inv(T @ P @ T.T + Q)
        a, step = np.log(row + 0.5), np.inf
        while np.max(np.abs(step)) > 1e-9:
            information = prior + np.diag(np.exp(a))
            step = np.linalg.solve(information, row - np.exp(a) - prior @ (a - predicted))
            a = a + step / max(1, step.max())
        P = np.linalg.inv(information)
        penalty = (a - predicted) @ prior @ (a - predicted) - np.linalg.slogdet(prior @ P)[1]
        terms.append(stats.poisson.logpmf(row, np.exp(a)).sum() - penalty / 2)
    return sum(terms[1:])


@pytest.mark.slow
def test_cloud_counts():
    y = read_data("cloud_counts.csv", index_col="t")
    fit = bj.fit(bj.models.Cloud(60, diffuse=True), y, method=PAPER)
    estimates, y = flat(fit.params), y.to_numpy()
    assert fit.converged
    close(fit.log_likelihood, cloud_by_table_3(estimates, y), 1e-7)
    slopes = differences(lambda params: cloud_by_table_3(params, y), estimates, 1e-4)
    assert np.all(np.abs(slopes * flat(fit.std_errors)) < 0.01)
    # The paper fits nine tenths of the cells.
    published = np.array([-3.66, 0.254, 0.050, 0.372, 1.75, 7.04])
    errors = np.array([0.242, 0.053, 0.040, 0.056, 0.100, 0.471])
    assert np.all(np.abs(estimates - published) < 2.5 * errors)
