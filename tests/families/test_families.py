"""Each family against SciPy and the paper's closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import bellmanjax as bj
from bellmanjax import families as F
from bellmanjax._numerics.gamma import log_gamma
from tests.support import KEY, PAPER, ar1, close, counts, nan, noise, same_run

A, KAPPA, NU, SIGMA = 0.4, 1.7, 9.0, 0.6
RATE, RHO, UNIT = np.exp(A), np.tanh(A / 2), ((NU - 2) / NU) ** 0.5
PAIR = np.array([[1, RHO], [RHO, 1]])


def t_volatility(y):
    weight = (NU + 1) / (NU - 2 + y**2 / RATE)
    return weight * y**2 / (2 * RATE) - 0.5, (NU - 2) / (NU + 1) * weight**2 * y**2 / (2 * RATE)


def t_level(y):
    e = (y - A) / SIGMA
    bend = (NU + 1) / SIGMA**2 * (NU - 2 - e**2) / (NU - 2 + e**2) ** 2
    return (NU + 1) * e / (NU - 2 + e**2) / SIGMA, bend


def dependence(y, nu):
    (y1, y2), slack = y.T, 1 - RHO**2
    z1, z2, distance = y1 - RHO * y2, y2 - RHO * y1, (y1**2 + y2**2 - 2 * RHO * y1 * y2) / slack
    weight = 1 if nu == np.inf else (nu + 2) / (nu - 2 + distance)
    bend = weight * (z1**2 + z2**2) / slack / 4 - slack / 4
    return RHO / 2 + weight * z1 * z2 / slack / 2, bend - (weight * z1 * z2 / slack) ** 2 / (
        2 * nu + 4
    )


CASES = {
    "Poisson": (F.Poisson(), stats.poisson(RATE), lambda y: (y - RATE, RATE)),
    "NegativeBinomial": (
        F.NegativeBinomial(KAPPA),
        stats.nbinom(KAPPA, KAPPA / (KAPPA + RATE)),
        lambda y: (
            y - RATE * (KAPPA + y) / (KAPPA + RATE),
            KAPPA * RATE * (KAPPA + y) / (KAPPA + RATE) ** 2,
        ),
    ),
    "Binomial": (
        F.Binomial(5),
        stats.binom(5, special.expit(A)),
        lambda y: (y - 5 * special.expit(A), 5 * special.expit(A) * special.expit(-A)),
    ),
    "Exponential": (F.Exponential(), stats.expon(0, 1 / RATE), lambda y: (1 - RATE * y, RATE * y)),
    "Gamma": (F.Gamma(KAPPA), stats.gamma(KAPPA, 0, RATE), lambda y: (y / RATE - KAPPA, y / RATE)),
    "Weibull": (
        F.Weibull(KAPPA),
        stats.weibull_min(KAPPA, 0, RATE),
        lambda y: (KAPPA * (y / RATE) ** KAPPA - KAPPA, KAPPA**2 * (y / RATE) ** KAPPA),
    ),
    "GaussianVolatility": (
        F.GaussianVolatility(),
        stats.norm(0, RATE**0.5),
        lambda y: (y**2 / (2 * RATE) - 0.5, y**2 / (2 * RATE)),
    ),
    "StudentTVolatility": (
        F.StudentTVolatility(NU),
        stats.t(NU, 0, UNIT * RATE**0.5),
        t_volatility,
    ),
    "StudentT": (F.StudentT(SIGMA, NU), stats.t(NU, A, UNIT * SIGMA), t_level),
    "Normal": (F.Normal(SIGMA**2), stats.norm(A, SIGMA), lambda y: ((y - A) / SIGMA**2, SIGMA**-2)),
    "GaussianDependence": (
        F.GaussianDependence(),
        stats.multivariate_normal(cov=PAIR),
        lambda y: dependence(y, np.inf),
    ),
    "StudentTDependence": (
        F.StudentTDependence(NU),
        stats.multivariate_t(shape=UNIT**2 * PAIR, df=NU),
        lambda y: dependence(y, NU),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_density_score_and_information(name):
    family, law, closed_forms = CASES[name]
    y = law.rvs(size=30, random_state=0).astype(float)
    score = jax.grad(family.log_density, 1)
    at_each = jax.vmap(lambda y: (family.log_density(y, A), score(y, A), -jax.grad(score, 1)(y, A)))
    density, slope, bend = jax.jit(at_each)(y)
    close(density, law.logpmf(y) if hasattr(law, "logpmf") else law.logpdf(y), 1e-12)
    close(slope, closed_forms(y)[0], 1e-12)
    close(bend, closed_forms(y)[1], 1e-12)
    if y.ndim == 1:
        close(jax.jit(family.cdf)(np.r_[-1, y], A), law.cdf(np.r_[-1, y]), 1e-10)
        close(family.mean(A), law.mean(), 1e-12)


@pytest.mark.parametrize("name", CASES)
def test_sampler_and_expected_information(name):
    family, law, closed_forms = CASES[name]
    draws = np.asarray(jax.jit(family.sample)(KEY(0), jnp.full(40_000, A)))
    others = law.rvs(size=40_000, random_state=0)
    along = np.array([1, 0.7]) if draws.ndim == 2 else np.array(1)
    assert stats.ks_2samp(np.dot(draws, along), np.dot(others, along)).pvalue > 0.001
    squares = closed_forms(others)[0] ** 2
    assert abs(family.information(A) - squares.mean()) < 4 * stats.sem(squares)
    assert np.all(np.abs(family.mean(A) - others.mean(axis=0)) < 4 * stats.sem(others))


def test_huge_counts_are_drawn_with_the_right_variance():
    draws = F.Poisson().sample(KEY(0), jnp.full(20_000, np.log(1e10)))
    np.testing.assert_allclose([draws.mean(), draws.var()], 1e10, rtol=0.04)


def test_huge_shapes_reach_their_limits():
    y = counts(10)
    close(F.NegativeBinomial(1e13).log_density(y, A), stats.poisson.logpmf(y, RATE), 1e-10)
    close(F.StudentT(1.0, 1e13).log_density(y, A), stats.norm.logpdf(y, A), 1e-10)


def test_log_gamma_and_its_derivatives():
    x, function = np.array([-3.7, -0.2, 1e-3, 0.5, 1.0, 7.3, 1e6]), log_gamma
    for order in range(5):
        function = jax.grad(function)
        # The recurrence carries SciPy's values below zero.
        near = sum((x + k) ** -(order + 1.0) for k in range(4)) * special.factorial(order)
        expected = special.polygamma(order, x + 4) - (-1) ** order * near
        np.testing.assert_allclose(jax.jit(jax.vmap(function))(x), expected, rtol=1e-10)


def test_a_joint_normal():
    cov, y = np.array([[2, 0.6], [0.6, 1]]), noise(5, 2)
    close(
        F.Normal(cov).log_density(y, jnp.ones(2)), stats.multivariate_normal([1, 1], cov).logpdf(y)
    )
    close(F.Normal(cov).information(jnp.ones(2)), np.linalg.inv(cov))
    close(np.cov(F.Normal(cov).sample(KEY(0), jnp.zeros((40_000, 2))).T), cov, 0.04)


def test_half_a_pair_adds_its_marginal_and_says_nothing_of_the_state():
    result = bj.filter(ar1(obs=F.StudentTDependence(NU)), [[0.7, nan]])
    close(result.log_likelihood, stats.t.logpdf(0.7, NU, 0, UNIT))
    close(result.filtered.mean, result.predicted.mean)


@pytest.mark.parametrize("joined", ["Columns", "elementwise"])
def test_independent_columns_equal_their_own_filters(joined):
    first = F.NegativeBinomial(2.0)
    second = F.Gamma(3.0) if joined == "Columns" else F.NegativeBinomial(5.0)
    obs = F.Columns(first, second) if joined == "Columns" else F.NegativeBinomial([2, 5])
    y = np.c_[counts(20), counts(20, 1) + 1]
    y[3, 0] = y[5, 1] = nan
    result = bj.filter(ar1(obs=obs, init=bj.Gaussian([0, 0], 1.0)), y, method=PAPER)
    alone = [
        bj.filter(ar1(obs=family), y[:, j], method=PAPER)
        for j, family in enumerate([first, second])
    ]
    close(result.filtered.mean.T, [run.filtered.mean for run in alone])
    close(result.log_likelihood, sum(run.log_likelihood for run in alone))


def test_parameters_may_follow_the_inputs():
    trials = np.arange(12.0) % 4
    y = np.minimum(counts(12), trials)

    def log_obs(y, a, n):
        return jax.scipy.stats.binom.logpmf(y, n, jax.nn.sigmoid(a))

    family = bj.filter(ar1(obs=F.Binomial(lambda n: n)), y, inputs=trials, method=PAPER)
    same_run(family, bj.filter(ar1(obs=log_obs), y, inputs=trials, method=PAPER))
