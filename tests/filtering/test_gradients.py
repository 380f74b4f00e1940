"""A finite likelihood with no flagged step has a finite gradient, which agrees with differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy import stats

import bellmanjax as bj
from tests.support import close

OPTIMISED = True
N = 1300
MOVE, SHOCKS = np.array([[1, 0.8], [0, 0.6]]), np.array([[0.23, 0.31], [0.31, 0.63]])


def track(s, nu=3.0, scale=2.0, variance=1.0):
    """Position and velocity on two axes, seen through heavy-tailed noise."""
    trans = bj.LinearGaussian(np.kron(np.eye(2), MOVE), s**2 * np.kron(np.eye(2), SHOCKS))
    start = bj.Diffuse(variance=np.inf) if variance is None else bj.Gaussian(0.0, variance)
    return bj.Model(lambda y, a: stats.t.logpdf(y, nu, a[::2], scale), trans, start)


@functools.cache
def with_slopes(order, is_flat):
    def likelihood(params, y):
        model = track(*params[:3], None if is_flat else params[3])
        result = bj.filter(model, y, method=bj.Method(order=order))
        return result.log_likelihood, result.converged

    return jax.jit(jax.value_and_grad(likelihood, has_aux=True))


@pytest.mark.slow
def test_after_a_long_gap():
    y = np.full((N, 2), np.nan)
    y[1199] = 100, -30
    close(with_slopes(1, False)(np.array([1.5, 3, 2, 1]), y)[1][0], -0.657443, 1e-5)


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("order", [1, pytest.param("moments", marks=pytest.mark.slow)])
def test_over_a_long_track_in_the_safeguarded_pass(order):
    rng, params = np.random.default_rng(0), np.array([1.5, 8, 0.5, 1])
    y = np.cumsum(rng.normal(size=(N, 2)), axis=0) + rng.standard_t(3, (N, 2))
    # So wide a start is more than the fast pass certifies.
    y[:3], params[3] = np.nan, 1e14
    run, way = with_slopes(order, False), params * [1, -1, 1, 0]
    above, below = (run(params + step * way, y)[0][0] for step in (1e-5, -1e-5))
    close(run(params, y)[1] @ way, (above - below) / 2e-5, 2e-2)


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize(
    ("order", "is_flat", "tol"),
    [
        (1, False, 1e-3),
        pytest.param(2, True, 1e-3, marks=pytest.mark.slow),
        pytest.param("moments", False, 2e-2, marks=pytest.mark.slow),
    ],
)
def test_on_random_tracks(order, is_flat, tol):
    run, checked = with_slopes(order, is_flat), []

    @settings(max_examples=40)
    @given(st.integers(0, 10**6))
    def check(seed):
        rng = np.random.default_rng(seed)
        params = 10 ** rng.uniform([-1, 0.3, -0.5, -1], [0.5, 1.3, 0.7, 3])
        walk = np.cumsum(params[0] * rng.normal(size=(N, 2)), axis=0)
        y = walk + params[2] * rng.standard_t(params[1], (N, 2))
        start = rng.integers(10)
        y[start : start + rng.integers(N - 20, N - 10)] = np.nan
        y[rng.random((N, 2)) < 0.2] = np.nan
        (value, converged), slopes = run(params, y)
        if converged and jnp.isfinite(value):
            assert jnp.isfinite(slopes).all()
            way = params * rng.normal(size=4)
            above, below = (run(params + step * way, y)[0][0] for step in (1e-4, -1e-4))
            close(slopes @ way, (above - below) / 2e-4, tol)
            checked.append(seed)

    check()
    assert len(checked) >= 10
