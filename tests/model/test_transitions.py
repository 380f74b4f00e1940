import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.scipy import stats

import bellmanjax as bj
from tests import reference
from tests.support import (
    KEY,
    PAPER,
    ar1,
    close,
    counts,
    equals_kalman,
    every_form,
    kalman,
    log_poisson,
    nan,
    noise,
    same_run,
    transition,
    with_gaps,
)


@pytest.mark.parametrize("form", ["plain", "degenerate"])
def test_the_three_forms_agree(form):
    y = with_gaps(counts())
    same_run(
        bj.smooth(ar1(form, log_poisson, c=0.1), y, method=PAPER),
        bj.smooth(ar1(c=0.1), y, method=PAPER),
    )


def nonlinear(xp, distributions):
    return lambda a, b: distributions.norm.logpdf(a, 0.5 * b + xp.tanh(b) / 2, 0.4 + b**2 / 50)


def heavy_tailed(xp, distributions):
    return lambda a, b: distributions.t.logpdf(a, 8, 0.2 + 0.8 * b, 0.5)


def skewed(xp, distributions):
    return lambda a, b: 3 * (a - 0.8 * b) - xp.exp(3 * (a - 0.8 * b))


@pytest.mark.parametrize("density", [nonlinear, heavy_tailed, skewed])
def test_against_the_slow_reference(density):
    y = counts(12)
    model = bj.Model(log_poisson, density(jnp, stats), bj.Gaussian(0.2, 0.5))
    result = bj.smooth(model, y, method=PAPER)
    filtered, smoothed, likelihood = reference.bellman(
        lambda y, a: scipy.stats.poisson.logpmf(y, np.exp(a)), density(np, scipy.stats), 0.2, 0.5, y
    )
    close(np.c_[result.filtered.mean, result.filtered.cov], filtered, 1e-5)
    close(np.c_[result.smoothed.mean, result.smoothed.cov], smoothed, 1e-5)
    close(result.log_likelihood, likelihood, 1e-6)


def test_a_closed_form_mode_changes_nothing_and_a_wrong_one_is_refused():
    def model(offset):
        trans = bj.Transition(heavy_tailed(jnp, stats), mode=lambda b: offset + 0.8 * b)
        return bj.Model(log_poisson, trans, bj.Gaussian(0.0, 1.0))

    searched = bj.Model(log_poisson, heavy_tailed(jnp, stats), bj.Gaussian(0.0, 1.0))
    same_run(
        bj.filter(model(0.2), counts(), method=PAPER), bj.filter(searched, counts(), method=PAPER)
    )
    with pytest.raises(ValueError, match="given mode must be that peak"):
        bj.filter(model(0.5), counts(), method=PAPER)


def test_a_signal_equals_the_same_density_of_the_state():
    Z, y = np.array([1.0, 0.5, -1.0]), with_gaps(counts())
    trans = bj.LinearGaussian([0.9, 0.5, 0.0], [0.1, 0.0, 0.2])
    reduced = bj.Model(bj.Signal(bj.families.Poisson(), Z, 0.3), trans)
    full = bj.Model(lambda y, a: log_poisson(y, 0.3 + Z @ a), trans)
    same_run(bj.smooth(reduced, y), bj.smooth(full, y))


def test_conjugate_gradients_reach_the_mode_of_a_large_state():
    model = bj.models.Cloud(40)(0.0, 0.4, 0.0, 0.4, 0.8, 5.0)
    y = np.asarray(bj.simulate(model, KEY(0), 6).y)
    result = bj.filter(model, y, method=PAPER)
    for t in range(6):
        information, rate = np.linalg.inv(result.predicted.cov[t]), np.exp(result.filtered.mean[t])
        close(information @ (result.filtered.mean[t] - result.predicted.mean[t]), y[t] - rate, 1e-7)
        close(result.filtered.cov[t], np.linalg.inv(information + np.diag(rate)))


def lagged_model(form="linear"):
    obs = bj.Signal(bj.families.Normal(0.5), d=lambda past: 0.4 * past[0] - 0.2 * past[1])
    return bj.Model(obs, transition(form), bj.Gaussian(0.0, 1.0), lags=2, fill=1.0)


@every_form
def test_past_observations_reach_the_density(form):
    y = with_gaps(noise(20))
    filled = np.r_[1, 1, np.where(np.isnan(y), 1, y)]
    offsets = 0.4 * filled[1:-1] - 0.2 * filled[:-2]
    oracle = kalman(y, 0.9, 0.1, 1, 0.5, 0, 1, d=offsets[:, None])
    equals_kalman(bj.smooth(lagged_model(form), y), oracle)


def test_simulation_feeds_its_own_draws_back_as_the_past():
    drawn = bj.simulate(lagged_model(), KEY(0), 20_000)
    y, states = np.asarray(drawn.y), np.asarray(drawn.states)
    slopes = np.linalg.lstsq(np.c_[y[1:-1], y[:-2]], (y - states)[2:])[0]
    close(slopes, [0.4, -0.2], 0.02)


@every_form
def test_simulated_increments_have_the_given_variance(form):
    states = bj.simulate(ar1(form, phi=1.0, sigma=0.01), KEY(0), 20_000).states
    np.testing.assert_allclose(np.diff(states).var(), 1e-4, rtol=0.04)


def test_simulated_paths_can_be_differentiated():
    def last_state(sigma):
        return bj.simulate(ar1(init=bj.Gaussian(0.0, 0.0), sigma=sigma), KEY(0), 10).states[-1]

    close(jax.grad(last_state)(0.3), last_state(1.0))


@every_form
def test_init_is_one_step_before_the_data(form):
    result = bj.filter(ar1(form, init=bj.Gaussian(10.0, 1.0), phi=0.5), [nan])
    close([result.predicted.mean[0], result.predicted.cov[0]], [5, 0.35])


@pytest.mark.parametrize("form", ["linear", "degenerate"])
def test_uneven_gaps_as_inputs(form):
    def decay(dt):
        return jnp.exp(-0.3 * dt)

    trans = {
        "linear": bj.LinearGaussian(decay, lambda dt: 1 - decay(dt) ** 2),
        "degenerate": bj.Degenerate(
            lambda z, _: stats.norm.logpdf(z),
            lambda z, a, dt: decay(dt) * a + jnp.sqrt(1 - decay(dt) ** 2) * z,
        ),
    }[form]
    model = bj.Model(bj.families.Poisson(), trans, bj.Gaussian(0.0, 1.0))
    uneven = bj.smooth(model, [1, 3, 2], inputs=[1, 0, 100], method=PAPER)
    close(uneven.predicted.mean[1:], [uneven.filtered.mean[0], 0])
    close(uneven.smoothed.mean[0], uneven.smoothed.mean[1])
    long = bj.smooth(model, [1, 3, nan], inputs=[1, 2, 1], method=PAPER)
    unit = bj.smooth(model, [1, nan, 3], inputs=[1, 1, 1], method=PAPER)
    close(long.smoothed.mean[:2], unit.smoothed.mean[::2])
    close(long.log_likelihood, unit.log_likelihood)
