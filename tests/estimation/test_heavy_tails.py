"""Fits under heavy-tailed shocks, which the paper's filter gets wrong and particles check."""

import jax.numpy as jnp
import numpy as np
import pytest

import bellmanjax as bj
from benchmarks import fit_sweep
from benchmarks.hard_models import Hard, noise, t_shocks
from tests.estimation.test_refine import exact_estimates
from tests.support import PAPER

OPTIMISED = True


@pytest.mark.exhaustive
def test_heavy_tailed_shocks():
    def build(log_nu, phi, log_scale):
        return Hard(*noise(0.1), *t_shocks(jnp.exp(log_nu), phi, jnp.exp(log_scale)))

    truth = [np.log(4), 0.7, np.log(0.5)]
    y = build(*truth).simulate(500, seed=1)
    fit = bj.fit(lambda point: build(*point).model, y, {"point": [2.0, 0.5, -1.0]}, method=PAPER)
    assert fit.converged and fit.far_off
    assert "order 1 (approximate" in str(fit) and "far from the exact" in str(fit)
    refined, exact = fit.refine(), exact_estimates(build, y, truth, np.linspace(-9, 9, 300))
    assert refined.converged and not refined.far_off and "matching moments" in str(refined)
    assert np.all(np.abs(refined.params["point"] - exact.point) < exact.errors / 10)
    np.testing.assert_allclose(refined.std_errors["point"], exact.errors, rtol=0.03)


@pytest.mark.exhaustive
def test_a_huge_nu_is_no_false_alarm():
    """The paper's filter sends ν of several such fits to 1e11, at little loss of likelihood."""
    near = [case for case in fit_sweep.cases("Student t noise", 12) if case.paper_off < 1.5]
    assert near and not any(case.far_off for case in near)
