"""`support=` against SciPy and the families."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as exact
from jax.scipy import stats

import bellmanjax as bj
from bellmanjax import families
from tests.support import KEY, ar1, close, counts, log_poisson, noise, with_gaps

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


COUNTS = bj.Observation(log_poisson, support="counts")


def test_every_verb_agrees_with_the_family():
    plain, family, y = ar1("implied", COUNTS, c=0.1), ar1(c=0.1), with_gaps(counts())
    close(bj.residuals(plain, y).values, bj.residuals(family, y).values, 1e-5)
    state = bj.filter(family, y).state
    ours, theirs = (bj.forecast(model, state, 2).y for model in (plain, family))
    close([ours.mean, ours.std], [theirs.mean, theirs.std], 0.04)
    drawn = bj.simulate(plain, KEY(0), 4000)
    shocks = (drawn.y - np.exp(drawn.states)) / np.exp(drawn.states / 2)
    close([shocks.mean(), shocks.var()], [0, 1], 0.05)


@pytest.mark.parametrize("obs", [COUNTS, families.Columns(COUNTS, families.Poisson())])
def test_one_term_per_element(obs):
    trans, y = bj.LinearGaussian([0.9, 0.5], 0.1, [0.1, 2.0]), np.c_[counts(5), 50 + counts(5)]
    expected = bj.residuals(bj.Model(families.Poisson(), trans), y).values
    close(bj.residuals(bj.Model(obs, trans), y).values, expected, 0.1)
    drawn = bj.simulate(bj.Model(obs, trans), KEY(0), 500)
    close(np.mean(drawn.y / np.exp(drawn.states), axis=0), [1, 1], 0.06)


def test_a_density_that_does_not_integrate_to_one_says_so():
    model = ar1(obs=bj.Observation(lambda y, a: -((y - a) ** 2) / 2, support="real"))
    state = bj.filter(model, noise(3)).state
    verbs = [
        lambda: bj.simulate(model, KEY(0), 3),
        lambda: bj.forecast(model, state, 1, draws=4),
        lambda: bj.residuals(model, noise(3)),
    ]
    for verb in verbs:
        with pytest.raises(ValueError, match=r"does not integrate to one.*2\.507"):
            verb()
    assert np.isnan(bj.Observation(log_poisson, support="binary").sample(KEY(0), 1.0))


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="support must be 'counts'"):
        bj.Observation(log_poisson, support="count")
    with pytest.raises(ValueError, match="in that order"):
        bj.Observation(log_poisson, support=(1, 0))
    with pytest.raises(ValueError, match=r"y\[1\] is 0.5 .*whole number, at least 0"):
        bj.filter(ar1(obs=COUNTS), [1, 0.5])
    joint = bj.Observation(lambda y, a: stats.norm.logpdf(y, a + y[0] / 2), support="real")
    with pytest.raises(ValueError, match="one term per element"):
        bj.residuals(ar1(obs=joint), noise(3, 2))
