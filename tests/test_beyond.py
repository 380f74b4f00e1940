"""The second-order filter, the joint mode and importance sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import optimize, special

import bellmanjax as bj
from benchmarks.paper.designs import DESIGNS, NON_CONCAVE
from benchmarks.quadrature import grid_filter
from tests.support import KEY, ar1, close, counts, every_form, log_poisson, same_run, with_gaps

SECOND = bj.Method(order=2)


def test_the_scalar_correction_has_its_closed_form():
    model = ar1(init=bj.Gaussian(0.0, 0.05))
    first, second = bj.filter(model, [3]), bj.filter(model, [3], method=SECOND)
    mode, P = first.filtered.mean, first.filtered.cov
    l3 = l4 = -np.exp(mode)
    close(second.filtered.mean, mode + l3 * P**2 / 2)
    close(second.filtered.cov, P * np.exp(l4 * P**2 / 2 + l3**2 * P**3))
    close(second.log_likelihood, first.log_likelihood + l4 * P**2 / 8 + 5 * l3**2 * P**3 / 24)


@pytest.mark.parametrize("name", DESIGNS)
def test_means_are_much_closer_to_the_exact_filters(name):
    design = DESIGNS[name]
    model, truth = design(**design.truth), design.truth
    y = bj.simulate(model, KEY(0), 1500).y
    exact, _ = grid_filter(
        model.obs.log_density, truth["c"], truth["phi"], truth["sigma_eta"], y, 300
    )
    first, second = (
        np.abs(bj.filter(model, y, method=bj.Method(order=order)).filtered.mean - exact).mean()
        for order in (1, 2)
    )
    assert first / second > (1 if name in NON_CONCAVE else 5)


MIX = np.array([[1.0, 0.4], [-0.3, 1.0]])


@pytest.mark.parametrize("mix", [None, MIX])
def test_the_vector_correction_approaches_the_exact_posterior(mix):
    cov, y = np.array([[0.3, 0.2], [0.2, 0.3]]), np.array([4.0, 1.0])
    obs = log_poisson if mix is None else lambda y, a: log_poisson(y, mix @ a)
    model = bj.Model(obs, bj.LinearGaussian(0.0, cov))
    axis = np.linspace(-4, 4, 401)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    mass = jax.vmap(
        lambda a: jnp.exp(obs(y, a).sum()) * stats.multivariate_normal.pdf(a, np.zeros(2), cov)
    )(grid)
    exact = (
        np.average(grid, 0, mass),
        np.cov(grid.T, aweights=mass, ddof=0),
        np.log(mass.sum() * 0.02**2),
    )

    def errors(order):
        result = bj.filter(model, [y], method=bj.Method(order=order))
        found = result.filtered.mean[0], result.filtered.cov[0], result.log_likelihood
        return np.array([np.abs(a - b).max() for a, b in zip(found, exact, strict=True)])

    assert np.all(errors(2) < errors(1) / 5)


def test_a_signal_and_the_full_state_get_the_same_correction():
    Z, trans, y = (
        np.array([1.0, 0.5]),
        bj.LinearGaussian([0.9, 0.5], [0.05, 0.1]),
        with_gaps(counts()),
    )
    reduced = bj.smooth(bj.Model(bj.Signal(bj.families.Poisson(), Z), trans), y, method=SECOND)
    same_run(
        reduced, bj.smooth(bj.Model(lambda y, a: log_poisson(y, Z @ a), trans), y, method=SECOND)
    )


@pytest.mark.parametrize("obs", [bj.families.Poisson(), lambda y, a: log_poisson(y, a).sum()])
def test_element_wise_densities_need_no_tensors(obs):
    model = bj.Model(obs, bj.models.Cloud(60)(0.0, 0.4, 0.0, 0.4, 0.8, 5.0).trans)
    program = jax.make_jaxpr(lambda y: bj.log_likelihood(model, y, method=SECOND))(np.ones((2, 60)))
    assert "[60,60]" in str(program) and "60,60,60" not in str(program)


def test_the_correction_fades_where_the_expansion_fails():
    model = ar1(init=bj.Diffuse())
    first, second = (bj.filter(model, [0, 2], method=bj.Method(order=order)) for order in (1, 2))
    close(second.filtered.mean[0], first.filtered.mean[0], 1e-6)
    lone = bj.filter(model, [1], method=SECOND).filtered
    close([lone.mean[0], lone.cov[0]], [special.digamma(1), special.polygamma(1, 1)], 0.1)


def laplace_by_brute_force(log_joint, size):
    slope, bend = (
        jax.jit(jax.value_and_grad(lambda v: -log_joint(v))),
        jax.jit(jax.hessian(log_joint)),
    )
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
