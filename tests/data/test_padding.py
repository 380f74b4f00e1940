"""Ordinary calls are padded. Those under `jit` are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bellmanjax as bj
from tests.support import ar1, close, compilations, counts, kalman, noise, trees_close


def test_each_length_equals_the_kalman_filter_and_keeps_its_labels():
    model = bj.Model(bj.families.Normal(0.5), bj.LinearGaussian(0.9, 0.1), bj.Gaussian(0.0, 1.0))
    y = pd.Series(noise(130), pd.date_range("2020-01-01", periods=130))
    y.iloc[[0, 126]] = np.nan
    one = np.eye(1)
    for length in (2, 127, 128, 129):
        part = y.iloc[:length]
        result = bj.smooth(model, part)
        oracle = kalman(part.to_numpy()[:, None], 0.9 * one, 0.1 * one, one, 0.5 * one, [0.0], one)
        close(result.smoothed.mean, oracle.smoothed_state[0])
        close(result.log_likelihood_terms, oracle.llf_obs)
        close(result.state.filtered.mean, oracle.filtered_state[0, -1])
        assert result.to_frame().index.equals(part.index)


@pytest.mark.slow
def test_padding_leaves_inputs_lags_the_burn_in_and_random_residuals_alone():
    def log_obs(y, a, x, past):
        return jax.scipy.stats.poisson.logpmf(y, jnp.exp(a + x + 0.01 * past[0]))

    def cdf(y, a, x, past):
        return jax.scipy.stats.poisson.cdf(y, jnp.exp(a + x + 0.01 * past[0]))

    obs = bj.Observation(log_obs, cdf=cdf, discrete=True)
    model = bj.Model(obs, bj.LinearGaussian(0.9, 0.1), bj.Gaussian(0.0, 1.0), lags=1, burn_in=2)
    y, x = counts(20), 0.1 * noise(20)

    def work(y):
        return bj.filter(model, y, inputs=x), bj.residuals(model, y, inputs=x)

    trees_close(work(y), jax.jit(work)(y))


def test_a_fault_is_reported_at_its_own_row():
    y = np.array([1.0, 2.0, -1.0, 0.0])
    with pytest.raises(ValueError, match=r"y\[2\] is -1 at time index 2"):
        bj.log_likelihood(ar1(obs=bj.families.Poisson()), y)


def test_more_rows_compile_nothing():
    build = bj.components.Structural(bj.components.Level(), bj.families.Poisson)
    y = counts(60)

    def work(length):
        fit = bj.fit(build, y[:length])
        return str(fit), fit.smooth().smoothed.interval(), fit.observations

    work(50)
    with compilations() as found:
        results = {length: work(length) for length in (51, 60)}
    assert not found
    for length, (_, (lower, _), observations) in results.items():
        assert (len(lower), observations) == (length, length - 1)
