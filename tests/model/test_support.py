"""`support=` against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as exact
from jax.scipy import stats

import bellmanjax as bj
from bellmanjax import families
from tests.support import KEY, close, log_poisson

OPTIMISED = True
MEANS = np.log([0.01, 1, 30, 1e3, 1e6])


class Inflated:
    def __init__(self, a):
        self.rest = exact.poisson(np.exp(a))

    def cdf(self, y):
        return 0.6 * (y >= 0) + 0.4 * self.rest.cdf(y)

    def ppf(self, q):
        return self.rest.ppf(q)

    def mean(self):
        return 0.4 * self.rest.mean()


LAWS = {
    "Poisson": ("counts", log_poisson, lambda a: exact.poisson(np.exp(a)), MEANS),
    "overdispersed": (
        "counts",
        families.NegativeBinomial(0.3).log_density,
        lambda a: exact.nbinom(0.3, 0.3 / (0.3 + np.exp(a))),
        MEANS,
    ),
    "inflated": (
        "counts",
        lambda y, a: jnp.log(0.6 * (y == 0) + 0.4 * jnp.exp(log_poisson(y, a))),
        Inflated,
        MEANS[:4],
    ),
    "binary": (
        "binary",
        families.Binomial().log_density,
        lambda a: exact.bernoulli(1 / (1 + np.exp(-a))),
        [-6.0, 0.3, 9.0],
    ),
    "Cauchy": ("real", stats.cauchy.logpdf, exact.cauchy, [-1e6, 0.0, 3.3]),
    "Student t": (
        "real",
        lambda y, a: stats.t.logpdf(y, 2.5, 7.0, jnp.exp(a)),
        lambda a: exact.t(2.5, 7.0, np.exp(a)),
        [-12.0, 0.0, 25.0],
    ),
    "Laplace": ("real", stats.laplace.logpdf, exact.laplace, [-40.3, 1e5]),
    "gamma": (
        "positive",
        families.Gamma(0.2).log_density,
        lambda a: exact.gamma(0.2, scale=np.exp(a)),
        [-14.0, 0.0, 14.0],
    ),
    "U-shaped": (
        (2, 5),
        lambda y, a: stats.beta.logpdf(y, jnp.exp(a), 0.6, 2, 3),
        lambda a: exact.beta(np.exp(a), 0.6, 2, 3),
        [-0.5, 4.0],
    ),
}


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("name", LAWS)
def test_quantiles_means_and_draws(name):
    support, log_obs, law_at, states = LAWS[name]
    density = bj.Observation(log_obs, support=support)

    @jax.jit
    def tabulated(points, a):
        draws = jax.vmap(density.sample, (0, None))(jax.random.split(KEY(0), 20_000), a)
        return jax.vmap(density.cdf, (0, None))(points, a), density.mean(a), draws

    for a in np.asarray(states):
        law = law_at(a)
        points = law.ppf([1e-4, 0.05, 0.3, 0.5, 0.8, 0.99, 1 - 1e-4])
        chances, mean, draws = tabulated(points, a)
        close(chances, law.cdf(points), 1e-6)
        np.testing.assert_allclose(mean, law.mean(), rtol=1e-4)
        close(np.mean(np.asarray(draws)[:, None] <= points, axis=0), law.cdf(points), 0.01)
        assert np.all(density._supports(draws))
