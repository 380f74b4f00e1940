"""Structured states, which are stepped without roots, and runs that keep only variances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import bellmanjax as bj
from tests.support import (
    PAPER,
    close,
    differences,
    gaussian_model,
    kalman,
    noise,
    trees_close,
    with_gaps,
)

M = 50


def seasonal(size):
    return np.vstack([-np.ones(size), np.eye(size)[:-1]])


SHAPES = {
    "identity": np.eye(M),
    "diagonal": np.diag(np.linspace(-0.9, 1, M)),
    "shift": np.roll(np.eye(M), 1, axis=0),
    "trend and seasonal": linalg.block_diag([[1, 1], [0, 1]], seasonal(M - 2)),
    "rotations": linalg.block_diag(*[[[0.6, 0.8], [-0.8, 0.6]]] * (M // 2)),
    "dense": noise(M, M) / 9,
}


def system(T, **changes):
    shocks = noise(M, 2, seed=1)
    parts = {"T": T, "Q": shocks @ shocks.T / M, "Z": noise(2, M, seed=2), "H": np.eye(2)}
    return parts | {"mean": noise(M, seed=3), "cov": np.eye(M)} | changes


Y = with_gaps(noise(30, 2))


def variances(covs):
    return np.diagonal(covs, axis1=0, axis2=1)


@pytest.mark.parametrize("name", SHAPES)
def test_each_structure_equals_the_kalman_filter_and_smoother(name):
    parts = system(SHAPES[name])
    found, oracle = bj.smooth(gaussian_model(**parts), Y, variances_only=True), kalman(Y, **parts)
    for law in ("filtered", "smoothed"):
        close(getattr(found, law).mean, getattr(oracle, f"{law}_state").T)
        close(getattr(found, law).cov, variances(getattr(oracle, f"{law}_state_cov")))
    close(found.log_likelihood_terms, oracle.llf_obs)
    close(found.state.filtered.cov, oracle.filtered_state_cov[..., -1])


def test_a_gradient_reaches_the_zeros_of_a_structured_matrix():
    def parts(p):
        return system(p[0] * SHAPES["shift"] + p[1] * SHAPES["dense"], H=p[2] * np.eye(2))

    point = np.array([0.9, 0.0, 0.7])
    found = jax.grad(lambda p: bj.log_likelihood(gaussian_model(**parts(p)), Y))(point)
    close(found, differences(lambda p: kalman(Y, **parts(p)).llf, point), 1e-6)


def test_a_start_too_wide_for_covariances_falls_back_on_roots():
    parts = system(SHAPES["identity"], Q=1e-3 * np.eye(M), Z=np.eye(M)[:2], cov=1e14 * np.eye(M))
    y, model = noise(30, 2), gaussian_model(**parts)
    # After the first row, each level is that row to within the noise.
    pair = np.eye(2)
    oracle = kalman(y[1:], pair, 1e-3 * pair, pair, pair, y[0], pair)
    for run in (bj.filter, jax.jit(bj.filter)):
        close(run(model, y).log_likelihood_terms[1:], oracle.llf_obs)


def test_ratings_equal_the_kalman_smoother():
    games = np.argsort(noise(30, M), axis=1)[:, :2]
    Z, y = np.eye(M)[games[:, 0]] - np.eye(M)[games[:, 1]], noise(30)
    margin = bj.Signal(bj.families.Normal(0.5), lambda x: jnp.zeros(M).at[x].set(np.array([1, -1])))
    model = bj.Model(margin, bj.LinearGaussian(1.0, 0.01), bj.Gaussian(np.zeros(M), 1.0))
    found = bj.smooth(model, y, inputs=games, variances_only=True)
    oracle = kalman(y, np.eye(M), 0.01 * np.eye(M), Z[:, None], 0.5, np.zeros(M), np.eye(M))
    close(found.smoothed.mean, oracle.smoothed_state.T)
    close(found.smoothed.std**2, variances(oracle.smoothed_state_cov))
    close(found.log_likelihood, oracle.llf)


def test_counts_give_the_same_with_roots_and_without():
    signal = bj.Signal(bj.families.Poisson(), np.eye(M)[0] + np.eye(M)[2])
    trans = bj.LinearGaussian(SHAPES["trend and seasonal"], 0.01 * np.eye(M)[0])
    model, y = bj.Model(signal, trans, bj.Gaussian(np.zeros(M), 0.1)), np.arange(30.0) % 7
    lean, whole = bj.filter(model, y, variances_only=True), bj.smooth(model, y)
    close(lean.filtered.mean, whole.filtered.mean)
    close(lean.filtered.std, whole.filtered.std)
    close(lean.log_likelihood, whole.log_likelihood)


def test_counts_of_every_element_take_the_papers_steps_without_a_root():
    size = 20
    T, Q = 0.5 * np.eye(size) + 0.3 * np.eye(size, k=1), linalg.toeplitz(0.7 ** np.arange(size))
    y = with_gaps(np.random.default_rng(0).poisson(3.0, (4, size)))

    def by_the_paper(scale):
        a, P, total = np.zeros(size), np.eye(size), 0
        for row in y:
            seen, counts = ~np.isnan(row), np.nan_to_num(row)
            a = predicted = T @ a
            information = np.linalg.inv(T @ P @ T.T + scale * Q)
            for _ in range(30):
                P = np.linalg.inv(information + np.diag(seen * np.exp(a)))
                a = a + P @ (seen * (counts - np.exp(a)) - information @ (a - predicted))
            penalty = (a - predicted) @ information @ (a - predicted)
            total += seen @ stats.poisson.logpmf(counts, np.exp(a))
            total += (np.linalg.slogdet(information @ P)[1] - penalty) / 2
        return total, a, P

    def run(scale):
        trans = bj.LinearGaussian(T, scale * Q)
        found = bj.smooth(
            bj.Model(bj.families.Poisson(), trans, bj.Gaussian(0.0, 1.0)), y, method=PAPER
        )
        return found.log_likelihood, found

    slope, found = jax.grad(run, has_aux=True)(0.3)
    assert not found.safeguarded
    last = found.log_likelihood, found.smoothed.mean[-1], found.smoothed.cov[-1]
    trees_close(last, by_the_paper(0.3), 1e-7)
    close(slope, differences(lambda p: by_the_paper(p[0])[0], np.array([0.3]))[0], 1e-6)
