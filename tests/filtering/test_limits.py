"""As a shock or a noise vanishes, or a shape grows, results tend to those of the limit."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.scipy import stats

import bellmanjax as bj
from tests.support import close, noise

Y = 0.1 * noise(60).cumsum() + noise(60, seed=1)
START = bj.Gaussian(0.0, 4.0)


def with_volatility(size):
    """A level, a log variance, and the noise as a state."""
    moves = bj.NonlinearGaussian(
        lambda a: a * np.array([1.0, 1, 0]), lambda a: jnp.array([size**2, 0.04, jnp.exp(a[1])])
    )
    obs = bj.Signal(bj.families.Normal(0.0), [1.0, 0, 1])
    return bj.Model(obs, moves, bj.Gaussian(np.zeros(3), np.array([4.0, 1, 1])))


def trend(size):
    moves = bj.LinearGaussian(np.array([[1.0, 1], [0, 1]]), np.array([size**2, 0.01]))
    return bj.Model(bj.Signal(bj.families.Normal(size**2), [1.0, 0]), moves, START)


def student(size):
    def log_obs(y, a):
        return stats.t.logpdf(y, nu, a)

    nu, walk = 1 / (size**2 or 1), bj.LinearGaussian(1.0, 0.01)
    return bj.Model(log_obs if size else bj.families.Normal(1.0), walk, START)


@pytest.mark.parametrize("build", [with_volatility, trend, student])
def test_limits_are_continuous(build):
    limit = bj.smooth(build(0.0), Y)
    for size in 10 ** np.random.default_rng(0).uniform(-9, -4, 12):
        near = bj.smooth(build(float(size)), Y)
        assert near.converged
        close(near.log_likelihood, limit.log_likelihood, 1e-3)
        for name in ("filtered", "smoothed"):
            law, expected = getattr(near, name), getattr(limit, name)
            close([law.mean, law.std], [expected.mean, expected.std], 1e-3)


def test_a_gamma_law_tends_to_a_normal_one():
    for shape in (0.3, 150.0, 1e14):
        y = 1 + np.array([-0.3, 0, 2]) / shape**0.5
        law = scipy.stats.gamma(shape, scale=1 / shape)
        law = law if shape < 1e6 else scipy.stats.norm(1, shape**-0.5)
        close(bj.families.Gamma(shape).log_density(y, -np.log(shape)), law.logpdf(y), 1e-6)


def test_degrees_of_freedom_that_run_off_converge_on_the_limit():
    def build(nu):
        return bj.Model(lambda y, a: stats.t.logpdf(y, nu, a), bj.LinearGaussian(1.0, 0.01), START)

    for seed in range(4):
        y = np.random.default_rng(seed).uniform(-1.5, 1.5, 60)
        fit = bj.fit(build, y, {"nu": bj.Positive(8.0)}, method=bj.Method(order="moments"))
        assert fit.converged and np.isnan(fit.std_errors["nu"])
        close(fit.log_likelihood, bj.log_likelihood(student(0.0), y), 1e-4)


def test_a_stiff_drift_has_a_stationary_law():
    rates = np.array([1e8, 1e-6])
    for drift in (-rates, -np.diag(rates)):
        model = bj.Model(bj.families.Normal(1.0), bj.LinearSDE(drift, np.ones(2), dt=1.0))
        close(bj.filter(model, np.full((1, 2), np.nan)).predicted.std[0] ** 2 * 2 * rates, 1, 1e-6)


def test_a_long_gap_takes_more_substeps():
    turning = bj.SDE(lambda a: 2 * np.pi * jnp.stack([a[1], -a[0]]), 0.0, dt=6.0)
    model = bj.Model(bj.families.Normal(1.0), turning, bj.Gaussian(np.zeros(2), 1.0))
    close(bj.filter(model, np.zeros((1, 2))).predicted.std, 1, 0.01)


@pytest.mark.slow
def test_paths_that_leave_the_domain_are_counted():
    rate = bj.SDE(lambda a: 0.5 * (0.04 - a), lambda a: 0.15 * jnp.sqrt(a), dt=0.25)
    model = bj.Model(bj.families.Normal(1e-10), rate, bj.Gaussian(0.02, 1e-4))
    state = bj.filter(bj.Model(model.obs, bj.LinearGaussian(1.0, 0.0), model.init), [0.02]).state
    with pytest.warns(bj.ConvergenceWarning, match=r"\d+ simulated paths left"):
        ahead = bj.forecast(model, state, 4)
    close(ahead.y.mean, 0.04 - 0.02 * np.exp(-0.125 * np.arange(1, 5)), 2e-3)
