"""NUTS on the likelihood, and paths that carry the parameters' uncertainty."""

import jax
import numpy as np
import pytest
from scipy import stats

import bellmanjax as bj
from tests.support import KEY, ar1_states, close, noise

numpyro = pytest.importorskip("numpyro")


@pytest.mark.slow
def test_the_posterior_of_a_mean_and_its_states_is_the_closed_form():
    y, lags = ar1_states(30) + noise(30, seed=1), np.abs(np.subtract.outer(*[np.arange(30)] * 2))

    def build(mean):
        # As a plain function, the density takes the same search as any other.
        trans = bj.LinearGaussian(0.9, 0.09, 0.1 * mean)
        return bj.Model(lambda y, a: jax.scipy.stats.norm.logpdf(y, a), trans)

    def posterior():
        mean = numpyro.sample("mean", numpyro.distributions.Normal(0, 2))
        numpyro.factor("y", bj.log_likelihood(build(mean), y))

    options = {"num_warmup": 200, "num_samples": 3000, "progress_bar": False}
    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(posterior), **options)
    mcmc.run(KEY(0))
    means = mcmc.get_samples()["mean"]
    draw = bj.batch(lambda mean, key: bj.importance_sample(build(mean), y, key, 4).states[0])
    paths = draw(means, jax.random.split(KEY(1), 3000))

    prior = 4 + 0.09 / 0.19 * 0.9**lags
    weights = np.linalg.inv(prior + np.eye(30))
    exact = stats.norm(4 * np.sum(weights @ y), (4 - 16 * weights.sum()) ** 0.5)
    assert stats.kstest(means[::10], exact.cdf).pvalue > 0.01
    close(paths.mean(axis=0), prior @ weights @ y, 0.04)
    close(paths.std(axis=0), np.diag(prior - prior @ weights @ prior) ** 0.5, 0.02)
