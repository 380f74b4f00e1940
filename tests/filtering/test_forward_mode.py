"""Gradients of a large diagonal state by few numbers, against the Kalman filter's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import bellmanjax as bj
from tests.support import close, differences, kalman, noise, with_gaps

M, N = 64, 40
Z, DAYS = noise(1, M, seed=1), 1 + np.arange(N) % 3.0
Y = with_gaps(3 * noise(N))


def decaying(rate, variance, width=1.0, shift=0.0, noise=1.0):
    trans = bj.LinearGaussian(
        lambda days: jnp.exp(-rate * days) * jnp.ones(M),
        lambda days: jnp.diag(variance * rate * days * jnp.ones(M)),
    )
    obs = bj.Signal(bj.families.Normal(noise), Z[0], shift)
    return bj.Model(obs, trans, bj.Gaussian(np.zeros(M), width))


def ours(point):
    return bj.log_likelihood(decaying(*point), Y, inputs=DAYS)


def exact(point):
    rate, variance, width, shift, error = (*point, *(1.0, 0.0, 1.0)[len(point) - 2 :])
    mean, cov, total = np.zeros(M), width * np.eye(M), 0
    for y, days in zip(Y, DAYS, strict=True):
        T, Q = np.exp(-rate * days) * np.eye(M), variance * rate * days * np.eye(M)
        step = kalman(np.array([y - shift]), T, Q, Z, error, mean, cov)
        mean, cov = step.filtered_state[:, 0], step.filtered_state_cov[..., 0]
        total += step.llf
    return total


@pytest.mark.parametrize("point", [(0.1, 0.5), (0.1, 0.5, 2.0, 0.3, 0.8)])
def test_few_numbers_and_many_give_the_kalman_filters_gradient(point):
    close(np.array(jax.grad(ours)(point)), differences(exact, np.array(point)), 1e-6)


def test_a_negative_variance_has_no_gradient():
    assert np.isnan(jax.jit(jax.grad(ours))((0.1, -0.5))).all()


def test_few_numbers_store_no_path():
    def room(length):
        slope = jax.grad(lambda rate, y: bj.log_likelihood(decaying(rate, 0.5), y, inputs=y))
        program = jax.jit(slope).lower(0.1, np.ones(length)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert room(2000) < 2000 * M**2 * 8 / 10


@pytest.mark.slow
def test_second_derivatives_of_a_batch():
    points = np.array([[0.1, 0.5], [0.3, 0.2]])
    found = jax.jit(jax.vmap(jax.hessian(lambda p: ours(tuple(p)))))(points)
    for point, own in zip(points, found, strict=True):
        slope = lambda p: differences(exact, p, 1e-4)  # noqa: E731
        close(own, differences(slope, point, 1e-4), 1e-4)


@pytest.mark.slow
def test_the_safeguarded_pass_gives_its_own_gradient():
    def of(variance):
        trans, start = bj.LinearGaussian(1.0, variance), bj.Gaussian(np.zeros(M), 1e14)
        model = bj.Model(bj.Signal(bj.families.Normal(1.0), np.eye(M)[0]), trans, start)
        return bj.log_likelihood(model, y), bj.filter(model, y).safeguarded

    # After the first row, the level is that row to within the noise.
    y, one = noise(N), np.eye(1)
    rest = lambda p: kalman(y[1:], one, p[0] * one, one, one, y[:1], one).llf  # noqa: E731
    slope, safeguarded = jax.jit(jax.grad(of, has_aux=True))(0.3)
    assert safeguarded
    close(slope, differences(rest, np.array([0.3]))[0], 1e-6)


@pytest.mark.slow
def test_a_fit_finds_the_kalman_filters_maximum():
    fit = bj.fit(
        lambda variance: decaying(0.2, variance), Y, {"variance": bj.Positive(1.0)}, inputs=DAYS
    )
    best = optimize.minimize_scalar(lambda v: -exact((0.2, v)), bounds=(1e-3, 5), method="bounded")
    close(fit.params["variance"], best.x, 1e-3)
