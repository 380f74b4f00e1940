"""On linear Gaussian models every route equals statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy.linalg import solve_discrete_lyapunov

import bellmanjax as bj
from tests.support import (
    KEY,
    close,
    equals_kalman,
    gaussian_model,
    kalman,
    nan,
    noise,
    random_system,
    with_gaps,
)


def test_time_varying_matrices_singular_noise_and_partly_missing_rows():
    n = 30
    systems = [random_system(t, 3, 2, rank=1) for t in range(n)]
    inputs = {name: np.stack([s[name] for s in systems]) for name in "TQZHcd"}
    start = {"mean": systems[0]["mean"], "cov": systems[0]["cov"]}
    model = gaussian_model(**{name: (lambda x, name=name: x[name]) for name in inputs}, **start)
    y = with_gaps(noise(n, 2), 0.3)
    oracle = kalman(y, **inputs, **start)
    equals_kalman(bj.smooth(model, y, inputs=inputs), oracle)
    close(bj.log_likelihood(model, y, inputs=inputs), oracle.llf)


@pytest.mark.parametrize(("m", "p"), [(30, 10), (2, 20)])
def test_large_systems(m, p):
    system, y = random_system(0, m, p, rank=2), with_gaps(noise(12, p))
    equals_kalman(bj.smooth(gaussian_model(**system), y), kalman(y, **system))


@pytest.mark.parametrize("reach", [0, 1, 2])
def test_a_large_banded_transition(reach):
    system, y = random_system(0, 30, 10), with_gaps(noise(12, 10))
    system["T"] = np.triu(np.tril(3 * system["T"], reach), -reach)
    equals_kalman(bj.smooth(gaussian_model(**system), y), kalman(y, **system))


def test_a_large_prediction_keeps_a_small_difference_of_wide_states():
    # The first new state is the difference of two that share a variance of 1e16.
    T, Z = np.eye(30), np.eye(30)[:1]
    T[0, 1] = -1
    start = bj.Gaussian(np.zeros(30), np.r_[1e16, 1e16, np.ones(28)])
    obs = bj.Signal(bj.families.Normal(1.0), lambda x: x["Z"])
    model = bj.Model(obs, bj.LinearGaussian(lambda x: x["T"], 0.0), start)
    inputs = {"T": np.stack([np.eye(30), T]), "Z": np.stack([T[:1], Z])}
    close(bj.filter(model, np.zeros((2, 1)), inputs=inputs).predicted.cov[1, 0, 0], 1, 1e-6)


@pytest.mark.parametrize(("m", "p"), [(4, 2), (2, 3), (40, 40)])
def test_a_gaussian_density_written_as_a_function(m, p):
    system, y = random_system(1, m, p, rank=max(1, m // 2)), with_gaps(noise(12, p))
    std = np.linspace(0.5, 2, p)
    system["H"] = np.diag(std**2)
    linear = gaussian_model(**system)
    obs = bj.Signal(lambda y, s: stats.norm.logpdf(y, s, std), system["Z"], system["d"])
    equals_kalman(bj.smooth(bj.Model(obs, linear.trans, linear.init), y), kalman(y, **system))


@pytest.mark.parametrize("form", ["plain", "degenerate"])
def test_general_transitions_on_a_vector(form):
    system = random_system(2, 3, 2, rank=None if form == "plain" else 2)
    T, Q, c = system["T"], system["Q"], system["c"]
    values, vectors = np.linalg.eigh(Q)
    root = vectors[:, 1:] * np.sqrt(values[1:])
    trans = {
        "plain": lambda a, a_prev: stats.multivariate_normal.logpdf(a, c + T @ a_prev, Q),
        "degenerate": bj.Degenerate(
            lambda z, _: stats.norm.logpdf(z).sum(), lambda z, a: c + T @ a + root @ z, (2,)
        ),
    }[form]
    linear, y = gaussian_model(**system), with_gaps(noise(20, 2), 0.3)
    equals_kalman(bj.smooth(bj.Model(linear.obs, trans, linear.init), y), kalman(y, **system))


@pytest.mark.parametrize("second", [0.0, 0.3])
def test_companion_form_from_a_known_start(second):
    system = {"T": [[0.6, 1], [second, 0]], "Q": np.diag([1.0, 0]), "Z": [[1.0, 0]], "H": [[0.5]]}
    system |= {"mean": np.zeros(2), "cov": np.zeros((2, 2))}
    y = noise(25, 1)
    equals_kalman(bj.smooth(gaussian_model(**system), y), kalman(y, **system))


def test_observations_that_reveal_part_of_the_state_exactly():
    system, y = random_system(3, 3, 2), with_gaps(noise(20, 2))
    system |= {"Z": np.eye(3)[:2], "H": np.diag([0.0, 0.4]), "d": np.zeros(2)}
    result = bj.smooth(gaussian_model(**system), y)
    equals_kalman(result, kalman(y, **system))
    seen = ~np.isnan(y[:, 0])
    close(result.smoothed.mean[seen, 0], y[seen, 0], 1e-12)


def test_an_exact_observation_that_the_model_rules_out():
    model = bj.Model(bj.families.Normal(0.0), bj.LinearGaussian(1.0, 0.0), bj.Gaussian(0.0, 1.0))
    close(bj.log_likelihood(model, [0.3, 0.3]), stats.norm.logpdf(0.3))
    with pytest.raises(ValueError, match=r"y\[1\]"):
        bj.filter(model, [0.3, 0.4])


@pytest.mark.slow
def test_an_exact_observation_under_a_general_transition():
    trans = bj.Degenerate(
        lambda z, a, x: stats.norm.logpdf(z, 0.5 * a[0] + 0.3 * a[1]),
        lambda z, a, x: jnp.stack([z, x]),
    )
    model = bj.Model(bj.Signal(bj.families.Normal(1.0), [1, 0]), trans, bj.Gaussian([0, 0], [1, 0]))
    y, revealed = noise(15), noise(15, seed=1)
    result = bj.smooth(model, y, inputs=revealed)
    oracle = kalman(y, 0.5, 1, 1, 1, 0, 1, c=0.3 * np.r_[0, revealed[:-1]][:, None])
    close(result.smoothed.mean, np.c_[oracle.smoothed_state[0], revealed])
    close(result.log_likelihood, oracle.llf)


def test_correlated_noise_with_one_element_missing_equals_the_smaller_model():
    obs = bj.Signal(bj.families.Normal([[1, 0.8], [0.8, 1]]), d=[5, 5])
    model = bj.Model(obs, bj.LinearGaussian(0.9, 0.1), bj.Gaussian(0.0, 1.0))
    equals_kalman(bj.smooth(model, [[1, nan]]), kalman([1], 0.9, 0.1, 1, 1, 0, 1, d=5))


def test_the_stationary_start_solves_the_lyapunov_equation():
    system = random_system(4, 5, 1, rank=2)
    T, Q, c = system["T"], system["Q"], system["c"]
    first = bj.filter(bj.Model(bj.families.Poisson(), bj.LinearGaussian(T, Q, c)), np.ones((1, 5)))
    close(first.predicted.mean[0], np.linalg.solve(np.eye(5) - T, c))
    close(first.predicted.cov[0], solve_discrete_lyapunov(T, Q))
    close(first.predicted.information[0], np.linalg.inv(solve_discrete_lyapunov(T, Q)), 1e-6)


def test_burn_in_counts_observed_steps():
    y = np.r_[nan, nan, noise(8)]
    model = bj.Model(bj.families.Normal(1.0), bj.LinearGaussian(1.0, 0.5), bj.Diffuse())
    terms = kalman(y, 1, 0.5, 1, 1, 0, 1e7).llf_obs
    close(bj.filter(model, y).log_likelihood_terms, np.r_[0, 0, 0, terms[3:]])
    longer = bj.Model(model.obs, model.trans, model.init, burn_in=3)
    close(bj.log_likelihood(longer, y), terms[5:].sum())


@pytest.mark.slow
@pytest.mark.parametrize("as_function", [False, True])
def test_second_order_joint_mode_and_importance_sampling_are_exact(as_function):
    system, y = random_system(5, 2, 1), with_gaps(noise(20, 1))
    model, oracle = gaussian_model(**system), kalman(y, **system)
    if as_function:
        std = system["H"][0] ** 0.5
        obs = bj.Signal(lambda y, s: stats.norm.logpdf(y, s, std), system["Z"], system["d"])
        model = bj.Model(obs, model.trans, model.init)
    equals_kalman(bj.smooth(model, y, method=bj.Method(order=2)), oracle)
    mode, sample = bj.joint_mode(model, y), bj.importance_sample(model, y, KEY(0), 4000)
    close(mode.smoothed.mean, oracle.smoothed_state.T)
    close(mode.smoothed.cov, oracle.smoothed_state_cov.T)
    close([mode.log_likelihood, sample.log_likelihood], oracle.llf)
    close(sample.effective_size, 4000)
    close(sample.mean, oracle.smoothed_state.T)
    np.testing.assert_allclose(sample.std, mode.smoothed.std, rtol=0.06)
    lagged = jax.vmap(lambda a: jnp.cov(a[:, 0], a[:, 1])[0, 1])(
        jnp.stack([sample.states[:, 1:, 0], sample.states[:, :-1, 0]], -1).swapaxes(0, 1)
    )
    close(lagged, oracle.smoothed_state_autocov[0, 0, :-1], 0.1 * mode.smoothed.cov.max())
