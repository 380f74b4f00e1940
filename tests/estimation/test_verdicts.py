"""Valleys, ridges, walls and likelihoods without a maximum are told apart."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy.linalg import toeplitz

import bellmanjax as bj
from bellmanjax.components import ARIMA, Structural, Trend
from bellmanjax.families import Normal
from tests.support import close, counts, noise

T = np.arange(100.0)


def regression(a, b):
    """The first input is the regressor. The second switches to a product of the parameters."""
    offset = lambda x: jnp.where(x[1] > 0, a * b, a + b * x[0])  # noqa: E731
    return bj.Model(bj.Signal(Normal(1.0), d=offset), bj.LinearGaussian(0.5, 0.3))


@pytest.mark.parametrize("x", [2020 + T / 365, 2020 + T / 5000, 1990 + T / 12, -3e6 + T])
def test_nearly_collinear_regressors_get_the_errors_of_least_squares(x):
    y, design = 3 + noise(100), np.c_[np.ones(100), x - x[0]]
    fit = bj.fit(regression, y, {"a": 0.0, "b": 0.0}, inputs=np.c_[x, 0 * T])
    weighted = design.T @ np.linalg.inv(0.4 * toeplitz(0.5**T) + np.eye(100))
    cov = np.linalg.inv(weighted @ design)
    close(fit.std_errors["b"] / cov[1, 1] ** 0.5, 1, 1e-3)
    close((fit.params["b"] - (cov @ weighted @ y)[1]) / cov[1, 1] ** 0.5, 0, 1e-3)


@pytest.mark.parametrize("is_bent", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_ridges_stay_unidentified(is_bent, seed):
    inputs = np.tile([2020.0, is_bent], (100, 1))
    with pytest.warns(bj.ConvergenceWarning, match="Not identified: a, b"):
        bj.fit(regression, 3 + noise(100, seed=seed), {"a": 1.0, "b": 2.0}, inputs=inputs)


def level(q, h):
    return bj.Model(Normal(h), bj.LinearGaussian(1.0, q), bj.Diffuse(variance=jnp.inf))


@pytest.mark.parametrize("seed", range(3))
def test_a_variance_with_no_constraint_names_its_edge(seed):
    y = np.diff(noise(101, seed=seed))
    fit = bj.fit(level, y, {"q": 0.5, "h": 0.5})
    assert fit.converged and "boundary of its range: q." in str(fit)
    close([fit.params["q"], fit.params["h"]], [0, y.var(ddof=1)], 1e-4)
    close(
        [fit.std_errors["q"], fit.std_errors["h"]], [np.nan, y.var(ddof=1) * (2 / 99) ** 0.5], 1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_damping_that_runs_to_one_ends_on_its_edge(seed):
    y = 1000 + 5 * np.arange(150) + noise(150, seed=seed) * 10 ** (seed % 2)
    fit = bj.fit(Structural(Trend(damped=True)), y)
    assert fit.converged and np.isnan(fit.std_errors["damping_slope"])
    assert "boundary" in str(fit)


@pytest.mark.parametrize("value", [0.0, 5.0, 1e9])
def test_a_constant_series_is_named_at_once(value):
    with pytest.warns(bj.ConvergenceWarning, match="y is constant") as caught:
        fit = bj.fit(Structural(ARIMA(0, 1, 1), Normal(0.0)), np.full(50, value))
    assert fit.evaluations < 30 and "max_evaluations" not in str(caught[0].message)


def test_a_gradient_that_is_not_finite_names_its_step():
    def build(s):
        obs = bj.Signal(Normal(1.0), d=lambda x: jnp.sqrt(s * x))
        return bj.Model(obs, bj.LinearGaussian(0.5, 0.3))

    with pytest.warns(bj.ConvergenceWarning, match="gradient.*not finite, first at time index 37"):
        bj.fit(build, noise(100), {"s": 1.0}, inputs=np.abs(T - 37))


def test_flagged_steps_lead_to_moments_first():
    def build(c):
        return bj.Model(bj.families.Poisson(), bj.LinearGaussian(0.9, 0.1, c))

    with pytest.warns(bj.ConvergenceWarning, match=r'parameters. Fit with .*order="moments"'):
        bj.fit(build, counts(20) * 50, {"c": bj.Fixed(0.0)}, method=bj.Method(max_steps=1))


def test_the_advice_on_a_transition_fits_a_transition():
    def build(k):
        def log_trans(a, a_prev):
            return stats.multivariate_normal.logpdf(a, a_prev, jnp.exp(a_prev[0]) * jnp.eye(2) + k)

        return bj.Model(Normal(1.0), log_trans, bj.Gaussian(np.zeros(2), 1.0))

    with pytest.raises(UserWarning, match=r"log_trans.*NonlinearGaussian"):
        bj.fit(build, noise(5, 2), {"k": bj.Positive(1.0)})
