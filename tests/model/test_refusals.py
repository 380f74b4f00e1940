"""Models that could be read in two ways, or that ask for too much, are refused at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import bellmanjax as bj
from tests.support import close, compilations

AR1 = bj.LinearGaussian(0.9, 0.1)


def test_one_factor_or_five_states():
    obs = bj.Signal(bj.families.Binomial(), np.ones(5))
    with pytest.raises(ValueError, match=r"one factor.*\(5, 1\).*5 states"):
        bj.filter(bj.Model(obs, AR1), np.ones((3, 5)))


def test_a_vector_state_needs_a_size():
    def log_trans(a, a_prev):
        return stats.norm.logpdf(a[0], a_prev[0]) + stats.norm.logpdf(a[1], a_prev[1])

    with pytest.raises(ValueError, match="give init a mean of that length"):
        bj.filter(
            bj.Model(lambda y, a: -((y - a.sum()) ** 2), log_trans, bj.Diffuse(variance=np.inf)),
            [1.0],
        )


def test_a_term_that_reads_a_missing_column():
    def log_obs(y, a):
        return stats.norm.logpdf(y, jnp.stack([a, a + jnp.where(y[0] > 0, 1, 0)]))

    with pytest.raises(ValueError, match=r"partly missing.*inputs=~np.isnan"):
        bj.filter(bj.Model(log_obs, AR1), np.array([[1, 2], [np.nan, 1]]))


def test_the_default_diffuse_start_is_never_too_narrow():
    y, walk = 1e6 + np.arange(5.0), bj.LinearGaussian(1.0, 1.0)
    with pytest.raises(ValueError, match=r"not diffuse.*variance=jnp.inf"):
        bj.filter(bj.Model(bj.families.Normal(1e5), walk, bj.Diffuse()), y)


def test_large_inputs_keep_their_digits(monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64")
    obs, seconds = bj.Signal(bj.families.Normal(0.0), d=lambda t: t % 60), 1.8e9 + np.arange(3)
    with jax.enable_x64(False):
        found = bj.filter(bj.Model(obs, AR1), np.zeros(3, "float32"), inputs=seconds)
    close(found.filtered.mean, [0, -1, -2])


def test_sizes_past_a_limit_compile_nothing():
    rng, model = np.random.default_rng(0), bj.Model(bj.families.Poisson(), AR1)
    general = bj.Model(model.obs, bj.NonlinearGaussian(jnp.tanh, 0.1), bj.Gaussian(0.0, 1.0))
    state, key = bj.filter(model, [1.0]).state, jax.random.key(0)
    for factor in (10 ** rng.uniform(0.01, 1, 4)).tolist():
        rows = np.broadcast_to(0.0, int(factor * 1e8))
        large = bj.Model(model.obs, AR1, bj.Gaussian(np.zeros(int(factor * 1e4)), 1.0))
        calls = [
            *(
                (verb, model, rows)
                for verb in (bj.filter, bj.smooth, bj.log_likelihood, bj.residuals)
            ),
            (bj.particle_filter, model, rows, key),
            (bj.fit, lambda: model, rows, {}),
            (bj.log_likelihood, large, [1.0]),
            (bj.simulate, model, key, len(rows)),
            (bj.forecast, model, state, int(factor * 1e6)),
            (lambda draws: bj.forecast(general, state, 10**5, draws=draws), int(factor * 1e6)),
        ]
        with compilations() as found:
            for verb, *arguments in calls:
                with pytest.raises(ValueError, match=r"limit|at most|of memory"):
                    verb(*arguments)
        assert not found


def test_a_broadcast_that_transposes_is_no_reshape():
    table = np.arange(6.0).reshape(2, 3)

    def log_obs(y, a):
        turned = jax.lax.broadcast_in_dim(y * table, (3, 2), (1, 0))
        return stats.norm.logpdf(turned[0, 1], a)

    model = bj.Model(log_obs, bj.LinearGaussian(0.0, 1.0))
    close(bj.filter(model, [1.0]).filtered.mean, [3 / 2])
