"""The paths of the state behind a forecast."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import bellmanjax as bj
from bellmanjax.families import Normal
from tests.support import KEY, ar1, close, hidden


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
    wide = ahead(model, 1, draws=100_000)
    close(wide.states.mean, wide.state_draws.mean(0))
    close(wide.states.mean[0], 0.01, 1e-3)


def test_without_a_sampler_there_are_none():
    model = bj.Model(
        Normal(1.0), lambda a, p: stats.t.logpdf(hidden(a), 5, p), bj.Gaussian(0.0, 1.0)
    )
    with pytest.raises(TypeError, match="needs a sampler"):
        _ = ahead(model).state_draws
