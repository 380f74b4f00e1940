import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import bellmanjax as bj
from benchmarks import tracking
from tests.support import close, equals_kalman, kalman, noise


def test_a_linear_sensor_gives_the_kalman_filter():
    Z, y = np.array([[1.0, 0, 0.5], [0, 2, 0]]), noise(20, 2)
    y[3, 0] = np.nan
    obs = bj.NonlinearSignal(bj.families.Normal(0.5), lambda a, x: Z @ a + x)
    model = bj.Model(obs, bj.LinearGaussian(0.9, 0.2), bj.Gaussian(np.zeros(3), 1.0))
    expected = kalman(
        y - 1, 0.9 * np.eye(3), 0.2 * np.eye(3), Z, 0.5 * np.eye(2), np.zeros(3), np.eye(3)
    )
    for method in (bj.Method(), bj.Method("fisher", "fisher")):
        equals_kalman(
            found := bj.smooth(model, y, inputs=np.ones(20), method=method), expected, 1e-7
        )
    with pytest.raises(TypeError, match=r"derived\(h\)"):
        _ = found.signal


@pytest.mark.slow
def test_a_target_is_simulated_tracked_and_forecast():
    # One Gaussian is too sure of itself once the bearing's noise bends the ring of equal range.
    stds = np.array([2.0, 0.01])
    obs = bj.NonlinearSignal(bj.families.Normal(stds**2), tracking.sensor)
    model = bj.Model(obs, tracking.MODEL.trans, tracking.MODEL.init)
    drawn = bj.simulate(model, jax.random.key(0), 600)
    by_hand = bj.Model(
        lambda y, a: stats.norm.logpdf(y, tracking.sensor(a), stds),
        model.trans,
        model.init,
    )
    found = bj.filter(model, drawn.y)
    close(found.filtered.mean, bj.filter(by_hand, drawn.y).filtered.mean, 1e-6)
    close(np.std((found.filtered.mean - drawn.states) / found.filtered.std), 1, 0.1)
    close(np.std(bj.residuals(model, drawn.y).values, axis=0), 1, 0.06)
    ahead = bj.forecast(model, found.state, 2)
    close(ahead.y.mean, jnp.stack([tracking.sensor(a) for a in ahead.states.mean]), 0.002)


def test_a_sensor_that_is_linear_but_for_one_element_agrees_with_a_line_of_kalman_updates():
    times, cov = np.array([1.0, 3, 6, 12, 36]), 0.3 * np.eye(4) + 0.2

    def loadings(u):
        decay = jnp.exp(-jnp.exp(u - 2) * times)
        return jnp.stack([0 * decay + 1, decay, decay * times / 5], axis=1)

    def model(noise):
        obs = bj.NonlinearSignal(bj.families.Normal(noise), lambda a: loadings(a[3]) @ a[:3])
        return bj.Model(obs, bj.LinearGaussian(0.0, cov))

    y, grid = np.array([0.9, 0.8, 0.6, 0.4, 0.3]), np.linspace(-5, 5, 4001)
    means, rest = grid[:, None] * cov[3, :3] / 0.5, cov[:3, :3] - 0.2**2 / 0.5
    Z = np.asarray(jax.vmap(loadings)(grid))

    def exact(noise):
        F, misses = Z @ rest @ Z.mT + noise * np.eye(5), y - np.einsum("npi,ni->np", Z, means)
        scores = np.linalg.solve(F, misses[..., None])[..., 0]
        logs = -(np.sum(misses * scores, 1) + np.linalg.slogdet(2 * np.pi * F)[1]) / 2
        mass = np.exp(logs - grid**2) / np.sqrt(np.pi) * (grid[1] - grid[0])
        states = np.c_[means + np.einsum("ij,npj,np->ni", rest, Z, scores), grid]
        return np.log(mass.sum()), mass @ states / mass.sum()

    for variance in (1e-2, 1e-5):
        found, (total, mean) = bj.filter(model(variance), y[None]), exact(variance)
        assert found.converged
        close([found.log_likelihood, *found.filtered.mean[0]], [total, *mean], 0.003)
