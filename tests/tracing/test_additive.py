"""The proof that the last state only shifts a transition's density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import bellmanjax as bj
from bellmanjax._model.shocks import additive_shock
from bellmanjax._tracing.staging import stage_density
from benchmarks.grid import grid_smoother
from tests.support import close, noise


def shock_of(log_trans):
    one = jnp.ones(1)
    return additive_shock(stage_density(lambda z, p: log_trans(z.reshape(()), p[0]), one, one))


@pytest.mark.parametrize(
    "log_trans",
    [
        lambda a, p: stats.t.logpdf(a, 3, jnp.sin(p), 0.2),
        lambda a, p: stats.laplace.logpdf(a - jnp.sin(p)),
        lambda a, p: -((jnp.sin(p) - a) ** 4),
    ],
)
def test_it_finds_the_shock(log_trans):
    close(abs(shock_of(log_trans)(jnp.array([2.0]), jnp.array([0.5]))), 2 - np.sin(0.5))


@pytest.mark.parametrize(
    "log_trans",
    [
        lambda a, p: stats.t.logpdf(a, 3, p, 1 + p**2),
        lambda a, p: stats.t.logpdf(jnp.log(a), 3, p),
        lambda a, p: stats.t.logpdf(a * p, 3),
        lambda a, p: stats.t.logpdf(a, 3, p) + p,
        lambda a, p: stats.t.logpdf(a, 3, p) - a**2,
        lambda a, p: stats.t.logpdf(a + a * p, 3),
        lambda a, p: jnp.where(a > 0, stats.t.logpdf(a, 3, p), -jnp.inf),
        lambda a, p: a + p + jnp.exp(a),
        lambda a, p: stats.t.logpdf(a, 3),
    ],
)
def test_it_finds_none_where_the_integral_may_depend_on_the_last_state(log_trans):
    assert shock_of(log_trans) is None


@pytest.mark.slow
def test_an_additive_shock_needs_no_constant_term():
    y, grid = 0.5 * noise(1), jnp.linspace(-12, 12, 2000)
    log_obs = lambda y, a: stats.norm.logpdf(y, a, 0.5)  # noqa: E731

    def ours(scale):
        log_trans = lambda a, p: -3 * jnp.log1p(((a - 0.9 * p) / scale) ** 2 / 5)  # noqa: E731
        model = bj.Model(log_obs, log_trans, bj.Gaussian(0.3, 0.1))
        return bj.log_likelihood(model, y, method=bj.Method(order="moments"))

    def exact(scale):
        log_trans = lambda a, p: stats.t.logpdf(a, 5, 0.9 * p, scale)  # noqa: E731
        return grid_smoother(log_obs, log_trans, (0.3, 0.1), grid, y).log_likelihood

    close(jax.value_and_grad(ours)(0.4), jax.value_and_grad(exact)(0.4), 1e-3)
