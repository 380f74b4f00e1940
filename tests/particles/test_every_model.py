"""Each way to write a model, as a Gaussian one in disguise, against the Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats

import bellmanjax as bj
from tests.support import KEY, close, hidden, kalman, noise, transition, with_gaps

PHI, Q, H = 0.8, 0.2, 0.5
Y, START = with_gaps(noise(30)), bj.Gaussian(0.0, 1.0)
ORACLE = kalman(Y, PHI, Q, 1.0, H, 0.0, 1.0)
slow = pytest.mark.slow


def disguised(y, a):
    return stats.norm.logpdf(y, hidden(a), H**0.5)


@slow
def test_an_outlier_at_the_end_gives_no_weight_to_stray_particles():
    """The state is a constant, so the likelihood is an integral over it."""
    y, noise_law = np.r_[noise(29), 40.0], bj.families.StudentT(1.0, 3.0)
    model = bj.Model(noise_law, bj.LinearGaussian(1.0, 0.0), bj.Gaussian(0.0, 1e10))
    found, a = bj.particle_smoother(model, y, KEY(0), particles=1024), np.linspace(-2, 2, 401)
    logs = noise_law.log_density(y[:, None], a[None]).sum(axis=0) + stats.norm.logpdf(a, 0, 1e5)
    assert found.converged
    close(found.log_likelihood, np.log(np.trapezoid(np.exp(logs), a)), 1e-3)


def agrees(found, log_likelihood, means, stds):
    assert found.converged
    assert abs(found.log_likelihood - log_likelihood) < 4 * found.std_error + 0.03
    law = found.smoothed
    assert (
        np.mean(np.abs(law.mean - means) / stds) < 0.08 and abs(np.mean(law.std / stds) - 1) < 0.05
    )


def agrees_with(found, oracle):
    shape = found.smoothed.mean.shape
    stds = np.sqrt(np.diagonal(oracle.smoothed_state_cov)).reshape(shape)
    agrees(found, oracle.llf_obs.sum(), oracle.smoothed_state.T.reshape(shape), stds)


def without_constant(a, a_prev):
    """Its integral is not one, and changes with `a_prev`."""
    return -((hidden(a) - PHI * a_prev) ** 2) / (2 * Q) + jnp.sin(a_prev)


TRANSITIONS = {
    "plain": transition("plain", phi=PHI, sigma=Q**0.5),
    "without its constant": without_constant,
    "degenerate": transition("degenerate", phi=PHI, sigma=Q**0.5),
    "nonlinear": bj.NonlinearGaussian(lambda a: PHI * hidden(a), Q),
    "SDE": bj.SDE(lambda a: np.log(PHI) * a, (-2 * np.log(PHI) * Q / (1 - PHI**2)) ** 0.5, dt=1.0),
}


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize(
    "form",
    [form if form == "degenerate" else pytest.param(form, marks=slow) for form in TRANSITIONS],
)
def test_every_transition(form):
    model = bj.Model(disguised, TRANSITIONS[form], START)
    agrees_with(bj.particle_smoother(model, Y, KEY(0), particles=256), ORACLE)


def test_a_linear_gaussian_model_needs_no_particles():
    dates = pd.date_range("2020-01-01", periods=len(Y))
    model = bj.Model(bj.families.Normal(H), bj.LinearGaussian(PHI, Q), START)
    found = bj.particle_smoother(model, pd.Series(Y, dates), KEY(0))
    assert found.particles == 0 and found.std_error == 0 and found.to_frame().index.equals(dates)
    agrees_with(found, ORACLE)
    close(bj.particle_filter(model, Y, KEY(0)).filtered.mean, ORACLE.filtered_state[0])


@slow
def test_a_singular_shock_with_inputs_and_lags():
    T, shocks, x = np.array([[0.5, 0.3], [1, 0]]), np.diag([Q, 0]), noise(30, seed=1)
    y = noise(30, seed=2)

    def log_obs(y, a, x, past):
        return disguised(y - x - 0.4 * past[0], a[0])

    model = bj.Model(log_obs, bj.LinearGaussian(T, shocks), bj.Gaussian(np.zeros(2), 1.0), lags=1)
    offsets = (x + 0.4 * np.r_[0, y[:-1]])[:, None]
    oracle = kalman(y, T, shocks, [[1, 0]], H, np.zeros(2), np.eye(2), d=offsets)
    agrees_with(bj.particle_smoother(model, y, KEY(0), inputs=x), oracle)


@slow
def test_an_observation_without_noise():
    moves = bj.NonlinearGaussian(lambda a: np.array([PHI, 0]) * hidden(a), np.array([Q, H]))
    model = bj.Model(
        bj.Signal(bj.families.Normal(0.0), [1, 1]), moves, bj.Gaussian(np.zeros(2), 1.0)
    )
    found = bj.particle_smoother(model, Y, KEY(0))
    agrees_with(
        found, kalman(Y, np.diag([PHI, 0]), np.diag([Q, H]), [[1, 1]], 0, np.zeros(2), np.eye(2))
    )
    close(found.smoothed.draws.sum(axis=2)[:, ~np.isnan(Y)] - Y[~np.isnan(Y)][None], 0, 1e-6)


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("variance", [np.inf, pytest.param(1e4, marks=slow)])
def test_a_diffuse_trend(variance):
    trend = bj.LinearGaussian(np.array([[1.0, 1], [0, 1]]), np.array([Q, 0.01]))
    start, y = bj.Diffuse(np.zeros(2), variance=variance), np.cumsum(noise(30))
    exact = bj.smooth(bj.Model(bj.Signal(bj.families.Normal(H), [1, 0]), trend, start), y)
    found = bj.particle_smoother(bj.Model(bj.Signal(disguised, [1, 0]), trend, start), y, KEY(0))
    agrees(found, exact.log_likelihood, exact.smoothed.mean, exact.smoothed.std)


@slow
def test_under_jit_vmap_and_grad():
    def model(phi):
        return bj.Model(disguised, bj.LinearGaussian(phi, Q), START)

    def run(phi, key):
        found = bj.particle_smoother(model(phi), Y, key, particles=128)
        return found.log_likelihood, found.smoothed.mean

    phis, keys = np.array([PHI, 0.2]), jax.random.split(KEY(0))
    (values, means), slopes = jax.jit(jax.vmap(jax.value_and_grad(run, has_aux=True)))(phis, keys)
    for phi, value, mean, slope in zip(phis, values, means, slopes, strict=True):
        oracle, above = (kalman(Y, phi + h, Q, 1.0, H, 0.0, 1.0) for h in (0, 1e-6))
        assert abs(value - oracle.llf_obs.sum()) < 0.1
        assert np.abs(mean - oracle.smoothed_state[0]).mean() < 0.05
        assert abs(slope - (above.llf_obs - oracle.llf_obs).sum() / 1e-6) < 0.3


def test_what_cannot_be_done_is_refused_at_once():
    model = bj.Model(bj.families.Poisson(), bj.LinearGaussian(PHI, Q))
    with pytest.raises((MemoryError, ValueError), match="particles"):
        bj.particle_smoother(model, np.ones(10**5), KEY(0), particles=10**9)
    with pytest.raises(ValueError, match="particles"):
        bj.particle_filter(model, np.ones(5), KEY(0), particles=2)
    with pytest.raises(TypeError, match="key"):
        bj.particle_filter(model, np.ones(5), 0)
    with pytest.raises(ValueError, match="TimeInvariant"):
        bj.particle_filter(bj.Model(model.obs, bj.TimeInvariant(1.0, 1.0), START), Y, KEY(0))
