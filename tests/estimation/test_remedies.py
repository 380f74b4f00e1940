"""Each remedy that a fit's message suggests, followed."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats

import bellmanjax as bj
from bellmanjax.families import Normal
from tests.support import close, noise

pytestmark = pytest.mark.slow
Y = 3 + noise(100)
START = {"first": bj.Fixed(0.0), "second": 0.0, "sigma": bj.Positive(2.0)}


def white(first, second, sigma):
    return bj.Model(Normal(sigma**2), bj.LinearGaussian(0.0, 0.0, first + second))


def is_the_mean_and_spread(fit, y=Y):
    close(
        [fit.params["first"] + fit.params["second"], fit.params["sigma"]], [y.mean(), y.std()], 1e-4
    )
    return fit.converged


def test_a_ridge_leads_to_fixing_one():
    with pytest.warns(bj.ConvergenceWarning, match=r"Fix one with bj.Fixed"):
        bj.fit(white, Y, START | {"first": 1.0})
    assert is_the_mean_and_spread(bj.fit(white, Y, START))


def test_a_spent_budget_leads_to_a_larger_one():
    with pytest.warns(bj.ConvergenceWarning, match="max_evaluations"):
        bj.fit(white, Y, START, max_evaluations=1)
    assert is_the_mean_and_spread(bj.fit(white, Y, START, max_evaluations=100))


def test_a_constant_series_leads_to_a_fixed_noise():
    with pytest.warns(bj.ConvergenceWarning, match=r"Hold the size of the noise with bj.Fixed"):
        bj.fit(white, 0 * Y + 5, START)
    fit = bj.fit(white, 0 * Y + 5, START | {"sigma": bj.Fixed(1.0)})
    close([fit.params["second"], fit.std_errors["second"], fit.converged], [5, 0.1, 1], 1e-4)


def test_a_prior_without_a_slope_leads_to_another_start():
    def log_prior(second):
        return -jnp.sqrt(jnp.abs(second)) / 1e6

    with pytest.warns(bj.ConvergenceWarning, match=r"log_prior is not finite. Start elsewhere"):
        bj.fit(white, Y, START, log_prior=log_prior)
    assert is_the_mean_and_spread(bj.fit(white, Y, START | {"second": 1.0}, log_prior=log_prior))


def test_a_wall_leads_to_declaring_the_limit():
    def walled(first, second, sigma):
        return white(first, jnp.where((second < 2) & (sigma > 1.9), second, jnp.nan), sigma)

    with pytest.warns(bj.ConvergenceWarning, match="declare any limit"):
        bj.fit(walled, Y, START)
    limits = {"second": bj.Bounded(0.0, -2, 2), "sigma": bj.Bounded(2.0, 1.9, 9)}
    fit = bj.fit(walled, Y, START | limits)
    close([fit.params["second"], fit.params["sigma"]], [2, 1.9], 1e-3)
    assert fit.converged


def test_a_fit_under_grad_leads_to_stop_gradient():
    def estimate(y):
        return bj.fit(white, y, START).params["second"]

    with pytest.raises(TypeError, match=r"jax.lax.stop_gradient"):
        jax.grad(estimate)(Y)
    slopes = jax.grad(lambda y: estimate(jax.lax.stop_gradient(y)) * y.sum())(Y)
    close(slopes, np.full(100, Y.mean()), 1e-4)


def test_a_frame_as_a_panel_leads_to_its_columns():
    frame = pd.DataFrame(Y.reshape(50, 2), columns=["north", "south"])
    with pytest.raises((TypeError, ValueError), match=r"Pass \[y\[name\] for name in names\]"):
        bj.fit(white, frame, START, panel=True)
    fit = bj.fit(white, [frame[name] for name in frame], START, panel=True)
    assert is_the_mean_and_spread(fit)
    with pytest.raises((TypeError, ValueError), match=r"Call bj.filter on one, with its model"):
        fit.filter()
    close(bj.filter(fit.model, frame["north"]).filtered.mean, np.full(50, Y.mean()), 1e-4)


def test_a_fit_on_kinks_leads_to_moments():
    def build(c):
        return bj.Model(
            lambda y, a: stats.laplace.logpdf(y, a, 0.5), bj.LinearGaussian(0.0, 1.0, c)
        )

    y = np.r_[Y[:30], 6 - Y[:30]]
    with pytest.warns(bj.ConvergenceWarning, match=r'Fit with method=bj.Method\(order="moments"\)'):
        bj.fit(build, y, {"c": 2.0}, method=bj.Method(order=1))
    fit = bj.fit(build, y, {"c": 2.0}, method=bj.Method(order="moments"))
    close([fit.params["c"], fit.converged], [3, 1], 0.01)
