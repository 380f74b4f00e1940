"""Each remedy that a forecast's or a simulation's message suggests, followed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import stats as exact

import bellmanjax as bj
from bellmanjax.families import Normal, Poisson
from tests.support import KEY, close, log_poisson, nan

pytestmark = pytest.mark.slow
KNOWN = bj.Gaussian(1.0, 0.0)


def ahead(T, Q, steps):
    model = bj.Model(Poisson(), bj.LinearGaussian(T, Q), KNOWN)
    return bj.forecast(model, bj.filter(model, [nan]).state, steps).y


def test_a_mean_in_the_far_tail_leads_to_the_median():
    with pytest.warns(bj.ConvergenceWarning, match=r"far tail.*Use \.median"):
        found = ahead(1.0, 16.0, 2)
    assert abs(found.median[0] - np.e) < 2


def test_an_overflow_leads_to_a_shorter_horizon_or_a_stationary_model():
    with pytest.warns(bj.ConvergenceWarning, match="shorter horizon, or a stationary model"):
        ahead(2.0, 1e-6, 12)
    close(ahead(2.0, 1e-6, 2).mean, np.exp([4, 8]), 1e-3)
    close(ahead(0.5, 1e-6, 12).mean, np.exp(0.5 ** np.arange(2, 14)), 1e-3)


def test_a_state_never_pinned_down_leads_to_a_varying_regressor_or_a_proper_start():
    def spread(x, variance):
        obs = bj.Signal(Normal(1.0), lambda x: x)
        model = bj.Model(obs, bj.LinearGaussian(1.0, 0.0), bj.Diffuse(variance=variance))
        state = bj.filter(model, [1.0, 2.0], inputs=x).state
        return bj.forecast(model, state, 1, inputs=[1.0]).y.std[0] ** 2

    with pytest.warns(bj.ConvergenceWarning, match=r"let each regressor vary.*a proper start"):
        spread([0.0, 0.0], np.inf)
    close(spread([0.0, 2.0], np.inf), 1.25)
    obs = bj.Signal(Normal(1.0), lambda x: x)
    model = bj.Model(obs, bj.LinearGaussian(1.0, 0.0), bj.Gaussian(0.0, 3.0))
    state = bj.filter(model, [1.0, 2.0], inputs=[0.0, 0.0]).state
    with pytest.raises((TypeError, ValueError), match=r"Pass inputs=... with one row for each"):
        bj.forecast(model, state, 1)
    close(bj.forecast(model, state, 1, inputs=[1.0]).y.std[0], 2)


def test_a_density_that_cannot_draw_leads_to_a_support_or_a_sampler():
    def drawn(obs):
        return bj.simulate(bj.Model(obs, bj.LinearGaussian(1.0, 0.0), KNOWN), KEY(0), 2000).y

    def without_constant(y, a):
        return y * a - jax.scipy.special.gammaln(y + 1)

    def sample(key, a):
        return jax.random.poisson(key, jnp.exp(a))

    with pytest.raises(TypeError, match=r'support="counts".*sample='):
        drawn(log_poisson)
    with pytest.raises(ValueError, match=r"Include its constants.*sample="):
        drawn(bj.Observation(without_constant, support="counts"))
    for obs in (
        bj.Observation(log_poisson, support="counts"),
        bj.Observation(without_constant, sample=sample),
    ):
        close(drawn(obs).mean(), np.e, 0.04)


def test_a_transition_that_cannot_draw_leads_to_a_sampler():
    def log_trans(a, a_prev):
        return stats.logistic.logpdf(a).sum()

    def drawn(trans):
        pair = bj.Gaussian(np.zeros(2), 0.0)
        return bj.simulate(bj.Model(Normal(1.0), trans, pair), KEY(0), 1000).states.ravel()

    with pytest.raises(TypeError, match=r"bj.Transition\(log_trans, sample="):
        drawn(log_trans)
    found = drawn(
        bj.Transition(log_trans, sample=lambda key, a_prev: jax.random.logistic(key, (2,)))
    )
    assert exact.kstest(found, "logistic").pvalue > 0.01
