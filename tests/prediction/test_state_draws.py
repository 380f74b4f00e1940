"""The paths of the state behind a forecast."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.scipy import stats

import bellmanjax as bj
from bellmanjax.families import Normal
from tests.support import KEY, ar1, close


def ahead(model, steps=4, **options):
    return bj.forecast(model, bj.filter(model, [0.5]).state, steps, **options)


@pytest.mark.parametrize("form", ["linear", "implied", "degenerate"])
def test_they_led_to_the_draws_of_y(form):
    obs = bj.Observation(lambda y, a: stats.norm.logpdf(y, a), sample=lambda key, a: 2 * a)
    forecast = ahead(ar1(form, obs), key=KEY(1), draws=50)
    assert forecast.state_draws.shape == (50, 4)
    close(forecast.y.draws, 2 * forecast.state_draws)


def test_an_exact_forecast_has_them_too_also_in_a_batch():
    def run(phi):
        trans = bj.LinearGaussian(jnp.array([[phi, 0.2], [0, 0.5]]), 0.1, 0.3)
        return ahead(bj.Model(bj.Signal(Normal(1.0), [1.0, 0.0]), trans))

    forecasts = jax.vmap(run)(jnp.array([0.2, 0.9]))
    draws, law = np.asarray(forecasts.state_draws), forecasts.states
    assert draws.shape == (2, 4000, 4, 2)
    close([(draws.mean(1) - law.mean) / law.std, draws.std(1) / law.std - 1], 0, 0.06)


def test_the_states_are_the_law_of_the_paths_where_the_filter_misses_it():
    def log_trans(a, a_prev):
        return stats.norm.logpdf(a, a_prev**2, 0.1)

    obs = lambda y, a: stats.norm.logpdf(y, a, 1e3)  # noqa: E731
    model = bj.Model(obs, log_trans, bj.Gaussian(0.0, 0.0))
    # The square of a N(0, 0.01), plus another.
    wide = ahead(model, 1, draws=100_000, method=bj.Method(order=1))
    close(wide.states.mean, wide.state_draws.mean(0))
    close(wide.states.mean[0], 0.01, 1e-3)


def t_shocks(a, a_prev):
    return stats.t.logpdf(a, 5, a_prev).sum()


@pytest.mark.slow
def test_a_path_needs_no_sampler_for_a_single_shock():
    """The total of ten steps of a walk weighs its shocks by 10, 9, ..., 1."""
    model = bj.Model(Normal(1e-6), t_shocks, bj.Gaussian(0.0, 0.0))
    state = bj.filter(model, [0.0]).state
    totals = bj.forecast(model, state, 10, draws=20_000).y.draws.sum(axis=1)
    close(totals.std() / np.sqrt(5 / 3 * 385), 1, 0.02)


SHOCKS = {
    "without its constant": (
        lambda a, p: 700 - jnp.abs(0.5 * p - a) / 1e-3,
        scipy.stats.laplace(1, 1e-3),
    ),
    "moving scale": (lambda a, p: stats.gamma.logpdf(a, 3, scale=p), scipy.stats.gamma(3, scale=2)),
    "bounded": (
        lambda a, p: stats.uniform.logpdf(a, 3 * p - 0.1, 0.2),
        scipy.stats.uniform(5.9, 0.2),
    ),
    "an angle": (lambda a, p: 2 * jnp.cos(a - p - 1), scipy.stats.vonmises(2, 3)),
}


@pytest.mark.parametrize("name", SHOCKS)
def test_a_single_shock_has_its_own_law(name):
    log_trans, law = SHOCKS[name]
    model = bj.Model(Normal(1.0), log_trans, bj.Gaussian(2.0, 0.0))
    drawn = jax.vmap(lambda key: bj.simulate(model, key, 1).states[0])(
        jax.random.split(KEY(0), 2000)
    )
    assert scipy.stats.kstest(drawn, law.cdf).pvalue > 0.01


@pytest.mark.slow
def test_paths_that_cannot_be_drawn_are_refused():
    model = bj.Model(Normal(1.0), t_shocks, bj.Gaussian([0.0, 0.0], 1.0))
    found = bj.forecast(model, bj.filter(model, [[0.0, 1.0]]).state, 2)
    for paths in (lambda: found.state_draws, lambda: found.y.draws):
        with pytest.raises(TypeError, match="needs a sampler"):
            paths()
    close(found.y.std**2, found.states.std**2 + 1, 0.1)
