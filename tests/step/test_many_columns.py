"""A few states that are seen through many columns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import bellmanjax as bj
from benchmarks.speed import plain
from benchmarks.speed.shapes import counts_model
from tests.support import close, differences, equals_kalman, kalman, noise, with_gaps

PAPER, RNG = bj.Method(order=1), np.random.default_rng(0)


@pytest.mark.slow
@pytest.mark.parametrize("is_plain", [False, True])
def test_counts_through_loadings_equal_a_plain_loop(is_plain):
    system = plain.Counts.random(RNG, 3, 10)
    y = RNG.poisson(np.exp(system.signals(RNG, 20))) * 1.0

    def ours(scale):
        model = counts_model(system._replace(Z=scale * system.Z), is_plain)
        return bj.log_likelihood(model, y, method=PAPER)

    theirs = jax.jit(lambda scale: plain.bellman(system._replace(Z=scale * system.Z), y)[1])
    value, slope = jax.value_and_grad(ours)(1.0)
    close([value, slope], [theirs(1.0), differences(lambda x: theirs(x[0]), np.ones(1))[0]], 1e-5)


def test_a_density_that_also_sees_the_state_directly_keeps_its_dense_hessian():
    Z, y = noise(6, 2), noise(8, 7)

    def log_obs(y, a):
        return stats.norm.logpdf(y[:6], Z @ a).sum() + stats.norm.logpdf(y[6], a[0])

    model = bj.Model(log_obs, bj.LinearGaussian(0.9, 0.1), bj.Gaussian(np.zeros(2), 1.0))
    eye, rows = np.eye(2), np.r_[Z, [[1, 0]]]
    expected = kalman(y, 0.9 * eye, 0.1 * eye, rows, np.eye(7), np.zeros(2), eye)
    equals_kalman(bj.smooth(model, y, method=PAPER), expected)


@pytest.mark.parametrize("size", [1, 3])
def test_normal_columns_equal_the_kalman_filter_also_without_noise(size):
    Z, y, eye = noise(20, size), with_gaps(noise(15, 20)), np.eye(size)
    for least in (0.5, 0.0):
        variances = np.r_[least, np.linspace(0.5, 2, 19)]
        obs = bj.Signal(bj.families.Normal(variances), Z, d=0.3)
        model = bj.Model(obs, bj.LinearGaussian(0.9, 0.1), bj.Gaussian(np.zeros(size), 1.0))
        expected = kalman(y, 0.9 * eye, 0.1 * eye, Z, np.diag(variances), 0 * eye[0], eye, d=0.3)
        equals_kalman(found := bj.smooth(model, y), expected, 1e-7)
        assert found.safeguarded == (least == 0)


@pytest.mark.slow
def test_from_a_diffuse_start_they_equal_the_joint_update():
    Z, y, variances = noise(20, 2), with_gaps(noise(15, 20)), np.linspace(0.5, 2, 20)

    def run(cov):
        obs = bj.Signal(bj.families.Normal(cov), Z)
        return bj.smooth(bj.Model(obs, bj.LinearGaussian(1.0, 0.1), bj.Diffuse(0.0, jnp.inf)), y)

    found, expected = run(variances), run(np.diag(variances))
    assert not found.safeguarded
    close(found.log_likelihood_terms, expected.log_likelihood_terms, 1e-6)
    close(
        [found.smoothed.mean, found.smoothed.std],
        [expected.smoothed.mean, expected.smoothed.std],
        1e-6,
    )
