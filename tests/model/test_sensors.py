import jax
import jax.numpy as jnp
import numpy as np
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
        equals_kalman(bj.smooth(model, y, inputs=np.ones(20), method=method), expected, 1e-7)


def test_a_target_is_simulated_tracked_and_forecast():
    drawn = bj.simulate(model := tracking.MODEL, jax.random.key(0), 300)
    by_hand = bj.Model(
        lambda y, a: stats.norm.logpdf(y, tracking.sensor(a), tracking.NOISE),
        model.trans,
        model.init,
    )
    found = bj.filter(model, drawn.y)
    close(found.filtered.mean, bj.filter(by_hand, drawn.y).filtered.mean, 1e-6)
    close(np.std((found.filtered.mean - drawn.states) / found.filtered.std), 1, 0.1)
    close(np.std(bj.residuals(model, drawn.y).values, axis=0), 1, 0.06)
    ahead = bj.forecast(model, found.state, 2)
    close(ahead.y.mean, jnp.stack([tracking.sensor(a) for a in ahead.states.mean]), 0.002)
