"""The joint mode and importance sampling, against brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import optimize

import bellmanjax as bj
from benchmarks.grid import grid_filter
from tests.support import KEY, ar1, close, counts, every_form, log_poisson

pytestmark = pytest.mark.slow


def laplace_by_brute_force(log_joint, size):
    slope = jax.jit(jax.value_and_grad(lambda v: -log_joint(v)))
    bend = jax.jit(jax.hessian(log_joint))
    point = optimize.minimize(slope, np.zeros(size), jac=True).x
    for _ in range(3):
        point += np.linalg.solve(bend(point), slope(point)[1])
    cov = np.linalg.inv(-bend(point))
    return point, cov, log_joint(point) + np.linalg.slogdet(2 * np.pi * cov)[1] / 2


@every_form
def test_the_joint_mode_is_the_dense_optimum(form):
    y = np.r_[counts(14), 80]

    def log_joint(a):
        moves = stats.norm.logpdf(a[1:], 0.9 * a[:-1], 0.1**0.5)
        return stats.norm.logpdf(a[0]) + jnp.sum(moves + log_poisson(y, a[1:]))

    point, cov, likelihood = laplace_by_brute_force(log_joint, 16)
    result = bj.joint_mode(ar1(form), y)
    assert result.converged
    close(result.smoothed.mean, point[1:])
    close(result.smoothed.cov, np.diag(cov)[1:])
    close(result.log_likelihood, likelihood)


def bent(z, a_prev):
    return jnp.tanh(a_prev) + 0.4 * z + 0.03 * z**2


BENT = bj.Model(
    log_poisson, bj.Degenerate(lambda z, _: stats.norm.logpdf(z), bent), bj.Gaussian(0.0, 1.0)
)


def bent_states(v):
    return jax.lax.scan(lambda a, z: (bent(z, a),) * 2, v[0], v[1:])[1]


def test_the_joint_mode_through_a_nonlinear_advance():
    y = counts(10)
    point, _, likelihood = laplace_by_brute_force(
        lambda v: stats.norm.logpdf(v).sum() + log_poisson(y, bent_states(v)).sum(), 11
    )
    result = bj.joint_mode(BENT, y)
    close(result.smoothed.mean, bent_states(point))
    close(result.log_likelihood, likelihood)


def test_importance_sampling_through_a_nonlinear_advance():
    y = counts(4)
    states = jax.vmap(bent_states)(jax.random.normal(KEY(1), (10**6, 5)))
    exact = jax.nn.logmeanexp(log_poisson(y, states).sum(axis=1))
    result = bj.importance_sample(BENT, y, KEY(0), 20_000)
    assert abs(result.log_likelihood - exact) < 4 * result.std_error + 0.005


def test_importance_sampling_finds_the_exact_likelihood_and_nais_finds_it_sooner():
    model, y = bj.Model(bj.families.Poisson(), bj.LinearGaussian(0.9, 0.25)), counts(100)
    means, exact = grid_filter(log_poisson, 0.0, 0.9, 0.5, y)
    plain, nais = (bj.importance_sample(model, y, KEY(0), 4001, refine=r) for r in (False, True))
    for result in (plain, nais):
        assert abs(result.log_likelihood - exact) < 3 * result.std_error
        close(np.exp(result.log_weights).sum(), 1)
        close(result.mean[-1], means[-1], 0.02)
    assert nais.std_error < plain.std_error and nais.effective_size > plain.effective_size
    close((plain.states[0] + plain.states[1]) / 2, bj.joint_mode(model, y).smoothed.mean)


def test_the_burn_in_is_left_out_of_the_laplace_likelihood_too():
    def likelihood(variance):
        return bj.joint_mode(
            ar1(init=bj.Diffuse(0.0, variance), phi=1.0), counts() + 1
        ).log_likelihood

    close(likelihood(1e7), likelihood(1e10), 1e-7)


def test_collapsed_weights_warn():
    model = bj.Model(bj.families.Poisson(), bj.LinearGaussian(0.0, 9.0))
    with pytest.warns(bj.ConvergenceWarning, match="collapsed"):
        assert not bj.importance_sample(model, np.zeros(3000), KEY(0), 100).converged
