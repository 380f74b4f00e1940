"""The second-order correction, against closed forms and exact posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import special

import bellmanjax as bj
from benchmarks.grid import grid_filter
from benchmarks.paper.designs import DESIGNS, NON_CONCAVE
from tests.support import KEY, PAPER, ar1, close, counts, log_poisson, same_run, with_gaps

SECOND = bj.Method(order=2)


def test_the_scalar_correction_has_its_closed_form():
    model = ar1(init=bj.Gaussian(0.0, 0.05))
    first, second = bj.filter(model, [3], method=PAPER), bj.filter(model, [3], method=SECOND)
    mode, P = first.filtered.mean, first.filtered.cov
    l3 = l4 = -np.exp(mode)
    close(second.filtered.mean, mode + l3 * P**2 / 2)
    close(second.filtered.cov, P * np.exp(l4 * P**2 / 2 + l3**2 * P**3))
    close(second.log_likelihood, first.log_likelihood + l4 * P**2 / 8 + 5 * l3**2 * P**3 / 24)


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.slow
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


@pytest.mark.slow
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
    Z = np.array([1.0, 0.5])
    trans = bj.LinearGaussian([0.9, 0.5], [0.05, 0.1])
    y = with_gaps(counts())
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
