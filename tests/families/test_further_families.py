"""Inflated, censored, proportion and choice families, and correlated blocks, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import bellmanjax as bj
from bellmanjax import families as F
from bellmanjax.components import Correlated, Level, Structural
from tests.support import KEY, close, differences, gaussian_model, noise, random_system, with_gaps

COUNTS = np.arange(200.0)


class Mixed:
    """A SciPy law, part of whose mass has moved to some atoms."""

    def __init__(self, law, low=-np.inf, high=np.inf, zeros=0.0):
        self.law, self.low, self.high, self.zeros = law, low, high, zeros
        self.discrete = hasattr(law, "pmf")

    def density(self, y):
        own = (self.law.pmf if self.discrete else self.law.pdf)(y)
        own = np.where(y == self.low, self.law.cdf(y), own)
        own = np.where(y == self.high, self.law.sf(y - self.discrete), own)
        own = (1 - self.zeros) * own + self.zeros * (y == 0)
        return np.where((y < self.low) | (y > self.high), 0, own)

    def expect(self, function):
        if self.discrete:
            y = COUNTS[self.density(COUNTS) > 1e-30]
            return np.sum(self.density(y) * function(y))
        atoms = [y for y in (self.low, self.high) if np.isfinite(y)] + [0.0] * (self.zeros > 0)
        ends = np.clip(self.law.ppf([1e-13, 1 - 1e-13]), self.low, self.high)
        inside = integrate.quad(lambda y: self.density(y) * function(y), *ends, limit=200)[0]
        return inside + sum(self.density(y) * function(y) for y in atoms)


def nbinom(a, kappa):
    return stats.nbinom(kappa, kappa / (kappa + np.exp(a)))


CASES = {
    "inflated counts": (
        lambda k: F.ZeroInflated(F.NegativeBinomial(k), 0.3),
        lambda a, k: Mixed(nbinom(a, k), zeros=0.3),
        [0, 1, 6],
    ),
    "inflated amounts": (
        lambda k: F.ZeroInflated(F.Gamma(k), 0.3),
        lambda a, k: Mixed(stats.gamma(k, scale=np.exp(a)), zeros=0.3),
        [0, 0.5, 6],
    ),
    "tobit": (
        lambda k: F.Censored(F.Normal(k), 0.0),
        lambda a, k: Mixed(stats.norm(a, k**0.5), 0.0),
        [0, 0.5, 6],
    ),
    "censored t": (
        lambda k: F.Censored(F.StudentT(1.0, k), 0.4, 2.0),
        lambda a, k: Mixed(stats.t(k, a, (1 - 2 / k) ** 0.5), 0.4, 2.0),
        [0.4, 1, 2],
    ),
    "censored counts": (
        lambda k: F.Censored(F.NegativeBinomial(k), 1, 5),
        lambda a, k: Mixed(nbinom(a, k), 1, 5),
        [1, 3, 5],
    ),
    "survival": (
        lambda k: F.Censored(F.Weibull(k), high=1.5),
        lambda a, k: Mixed(stats.weibull_min(k, scale=np.exp(a)), high=1.5),
        [0.1, 1, 1.5],
    ),
    "beta": (
        F.Beta,
        lambda a, k: Mixed(stats.beta(k * special.expit(a), k * special.expit(-a))),
        [0.1, 0.5, 0.9],
    ),
}


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("name", CASES)
def test_all_that_a_family_has(name):
    (make, exact, y), a, k = CASES[name], 0.4, 4.0
    y, law = np.array(y, float), exact(a, k)

    @jax.jit
    def everything(p):
        family, at = make(p[1]), p[0]
        slopes = jax.vmap(jax.grad(lambda p, y: make(p[1]).log_density(y, p[0])), (None, 0))(p, y)
        draws = family.sample(KEY(0), at + np.zeros(20_000))
        return (
            family.log_density(y, at),
            slopes,
            family.mean(at),
            family.information(at),
            family.cdf(y, at),
            draws,
        )

    def scores(y):
        return differences(lambda p: np.log(exact(*p).density(y)), np.array([a, k]))

    logs, slopes, mean, information, cdf, draws = everything(np.array([a, k]))
    close(logs, np.log(law.density(y)))
    close(slopes, scores(y).T, 1e-6)
    close(mean, law.expect(lambda y: y), 1e-6)
    close(information, law.expect(lambda y: scores(y)[0] ** 2), 1e-5)
    close(cdf, np.where(y == law.high, 1, law.zeros + (1 - law.zeros) * law.law.cdf(y)))
    close(np.mean(draws[:, None] <= y, axis=0), cdf, 0.012)


@pytest.mark.parametrize(
    "family",
    [
        F.Poisson(),
        F.Binomial(9),
        F.Gamma(2.0),
        F.Exponential(),
        F.GaussianVolatility(),
        F.StudentTVolatility(5.0),
    ],
    ids=lambda family: type(family).__name__,
)
def test_the_upper_tail_is_the_rest_of_the_law(family):
    tail, cdf = jax.jit(
        lambda: (
            F.Censored(family, high=3).log_density(3, 0.4),
            family.cdf(3 - family._discrete, 0.4),
        )
    )()
    close(np.exp(tail), 1 - cdf)


@pytest.mark.slow
def test_a_choice_is_a_softmax_against_category_zero():
    family, a = F.Categorical(), np.array([0.5, -1.0])
    chances = special.softmax([0, *a])
    close(family.log_density(np.arange(4), a), [*np.log(chances), -np.inf])
    close(family.information(a), stats.multinomial(1, chances).cov()[1:, 1:])
    close(family.cdf(np.arange(3), a), np.cumsum(chances))
    close(family.mean(a), chances @ np.arange(3))
    close(
        np.bincount(np.int32(family.sample(KEY(0), np.tile(a, (20_000, 1))))) / 20_000,
        chances,
        0.01,
    )
    with pytest.raises(ValueError, match="a category from 0 to 2"):
        bj.filter(bj.Model(family, bj.LinearGaussian([0.9, 0.9], 0.1)), [0, 3])


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize(
    ("parts", "family", "truth"),
    [
        (Level(), F.Censored(F.Normal, low=0.0), {"sigma_level": 0.1, "sigma": 1.0}),
        pytest.param(
            Level(), F.ZeroInflated, {"sigma_level": 0.05, "p": 0.3}, marks=pytest.mark.slow
        ),
        pytest.param(Level(), F.Beta, {"sigma_level": 0.05, "kappa": 30.0}, marks=pytest.mark.slow),
        pytest.param(
            Correlated(Level(), 2),
            F.Categorical,
            {"cov_level": 0.01 * np.eye(2)},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["Censored", "ZeroInflated", "Beta", "Categorical"],
)
@pytest.mark.slow
def test_a_structural_model_recovers_its_parameters(parts, family, truth):
    build = Structural(parts, family)
    fit = bj.fit(build, bj.simulate(build(**truth), KEY(1), 500).y)
    assert fit.converged
    for name, value in truth.items():
        assert not np.any(abs(fit.params[name] - value) > 3 * fit.std_errors[name])
    assert fit.residuals().jarque_bera().p_value > 0.001
    assert np.isfinite(fit.forecast(2).y.mean).all()


@pytest.mark.slow
def test_a_correlated_block_among_columns_equals_one_normal():
    system, y = random_system(0, 3, 3), with_gaps(noise(20, 3))
    system["H"][0, 1:] = system["H"][1:, 0] = 0
    joint = gaussian_model(**system)
    columns = F.Columns(F.Normal(system["H"][0, 0]), F.Normal(system["H"][1:, 1:]))
    model = bj.Model(bj.Signal(columns, system["Z"], system["d"]), joint.trans, joint.init)
    found, expected = bj.filter(model, y), bj.filter(joint, y)
    close(found.log_likelihood, expected.log_likelihood)
    close(found.filtered.cov, expected.filtered.cov)
    close(columns.information(np.zeros(3)), np.linalg.inv(system["H"]))
    close(np.cov(columns.sample(KEY(0), np.zeros((40_000, 3))).T), system["H"], 0.05)


def test_a_family_that_lacks_parameters_says_so():
    with pytest.raises(TypeError, match="only Structural"):
        bj.Model(F.ZeroInflated(F.Poisson()), bj.LinearGaussian(0.9, 0.1))
    with pytest.raises(TypeError, match="univariate family"):
        F.Censored(F.Normal(np.eye(2)), 0.0)


@pytest.mark.parametrize("mean", [3.0, [3.0, 3.0]])
def test_columns_can_be_simulated_without_data_to_give_their_shape(mean):
    trans = bj.LinearGaussian(0.0, 0.0, mean)
    y = bj.simulate(bj.Model(F.Columns(F.Poisson(), F.Normal(1.0)), trans), KEY(0), 500).y
    close(y.mean(axis=0), [np.exp(3), 3], 0.04)


def test_a_value_within_rounding_of_a_limit_is_censored():
    limit = np.log10(20)
    family = F.Censored(F.Normal(0.25), low=limit)
    for y in (np.nextafter(limit, 0), limit, np.nextafter(limit, 9)):
        close(family.log_density(y, 1.0), stats.norm.logcdf(limit, 1.0, 0.5))
