"""A fit that is far from the exact one says so, and `refine` finds the exact one."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bellmanjax as bj
from bellmanjax.components import Level, Structural
from benchmarks.exact_fit import exact_fit
from benchmarks.grid import grid_smoother
from benchmarks.hard_models import HARD, Hard, ar1, counts, gaussian
from tests.support import PAPER, close, nile


def exact_estimates(build, y, start, grid):
    def likelihood(point):
        hard = build(*point)
        return grid_smoother(hard.log_obs, hard.log_trans, hard.start, grid, y).log_likelihood

    return exact_fit(jax.jit(jax.value_and_grad(likelihood)), [np.array(start)])


@pytest.mark.exhaustive
def test_a_launch_after_many_zeros_takes_the_whole_path():
    def build(log_sigma):
        return Hard(*counts(), *ar1(0, 1, jnp.exp(log_sigma)), (0.0, 100.0))

    y, grid = np.r_[np.zeros(40), [5, 4, 6, 5] * 5], np.linspace(-40, 40, 600)
    fit = bj.fit(Structural(Level(), bj.families.Poisson), y, method=PAPER)
    refined, exact = fit.refine(), exact_estimates(build, y, [-1.0], grid)
    assert refined.converged and "whole path" in str(refined)
    assert abs(np.log(refined.params["sigma_level"]) - exact.point) < exact.errors / 2
    hard = build(exact.point[0])
    whole, first = (
        grid_smoother(hard.log_obs, hard.log_trans, hard.start, grid, x) for x in (y, y[:1])
    )
    close(refined.log_likelihood, whole.log_likelihood - first.log_likelihood, 0.005)
    close(refined.components()["level"].mean, whole.smoothed, 0.05)


@pytest.mark.exhaustive
def test_under_jit_the_verdict_is_data():
    launch, steady = np.r_[np.zeros(40), [5, 4, 6, 5] * 5], np.array([5.0, 4, 6, 5] * 15)
    build = Structural(Level(), bj.families.Poisson)
    verdict = jax.jit(lambda y: bj.fit(build, y, method=PAPER).far_off)
    assert verdict(launch) and not verdict(steady)


def test_an_exact_fit_says_so_and_needs_no_refining():
    fit = bj.fit(Structural(Level()), nile())
    assert "exact (Kalman filter)" in str(fit) and not fit.far_off
    assert fit.refine().params == fit.params


@pytest.mark.slow
def test_missing_rows_at_the_end_do_not_touch_a_nonlinear_fit():
    hard = HARD["Ricker"]

    def build(sigma):
        trans = gaussian(lambda p, xp: p + 2 - 0.1 * xp.exp(p), sigma)[0]
        return bj.Model(hard.log_obs, trans, bj.Gaussian(*hard.start))

    y, options = hard.simulate(60), {"method": bj.Method(order="moments")}
    plain, padded = (
        bj.fit(build, x, {"sigma": bj.Positive(0.3)}, **options)
        for x in (y, np.r_[y, [np.nan] * 60])
    )
    assert padded.converged and not padded.safeguarded
    close(padded.params["sigma"], plain.params["sigma"])
    with warnings.catch_warnings(action="ignore"):
        close(padded.filter().filtered.mean[60], plain.forecast(1).states.mean[0], 0.02)
