"""The chance of lying beyond a limit, in logs, far past where the chance itself underflows."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from bellmanjax import families as F
from tests.support import close

SIGNALS = np.array([-9.0, -2.0, 1.0, 4.0, 9.0])
UNIT = (3 / 5) ** 0.5
CASES = {
    "poisson": (F.Poisson(), lambda a: stats.poisson(np.exp(a)), 2, 500),
    "negative binomial": (
        F.NegativeBinomial(300.0),
        lambda a: stats.nbinom(300, special.expit(np.log(300) - a)),
        2,
        500,
    ),
    "binomial": (F.Binomial(900), lambda a: stats.binom(900, special.expit(a)), 2, 500),
    "gamma": (F.Gamma(90.0), lambda a: stats.gamma(90, scale=np.exp(a)), 0.5, 300),
    "weibull": (F.Weibull(1.5), lambda a: stats.weibull_min(1.5, scale=np.exp(a)), 1e-9, 2),
    "beta": (F.Beta(2e4), lambda a: stats.beta(*2e4 * special.expit([a, -a])), 0.12, 0.73),
    "normal": (F.Normal(0.01), lambda a: stats.norm(a, 0.1), -2.1, 4.1),
    "t": (F.StudentT(0.01, 400.0), lambda a: stats.t(400, a, 0.01 * 0.995**0.5), -2.01, 4.01),
    "t volatility": (
        F.StudentTVolatility(5.0),
        lambda a: stats.t(5, 0, UNIT * np.exp(a / 2)),
        -1,
        90,
    ),
}


def log_beyond(law, limit, way):
    """The density, summed or integrated from the limit. SciPy's own serves short of the median."""
    if hasattr(law, "pmf"):
        return special.logsumexp(law.logpmf(limit + way * np.arange(20_000)))
    if way * (law.median() - limit) > 0:
        return (law.logsf if way > 0 else law.logcdf)(limit)
    top = law.logpdf(limit)
    steps = np.linspace(-45, 15, 6001)
    heights = np.exp(law.logpdf(limit + way * np.exp(steps)) - top + steps)
    return top + np.log(integrate.trapezoid(heights, steps))


def test_curvatures_far_out_are_those_of_the_density():
    """Ten thousand standard deviations out, the chance and the density bend alike."""
    for family, a, expected in ((F.Normal(1.0), 1e4, -1), (F.Poisson(), 40.0, -np.exp(40))):
        log_density = F.Censored(family, low=2).log_density
        close(jax.jit(jax.grad(jax.grad(log_density, 1), 1))(2.0, a), expected, 1e-7)


@pytest.mark.parametrize("name", CASES)
def test_a_censored_value_far_out_has_its_log_density_and_slope(name):
    family, law, low, high = CASES[name]
    censored, limits = F.Censored(family, low, high), np.repeat([low, high], len(SIGNALS)) * 1.0
    signals = np.tile(SIGNALS, 2)
    along = jax.jit(lambda a: jax.jvp(lambda a: censored.log_density(limits, a), (a,), (a**0,)))

    def expected(shift):
        pairs = zip(signals + shift, limits, strict=True)
        return np.array([log_beyond(law(a), y, 1 if y == high else -1) for a, y in pairs])

    values, slopes = along(signals)
    close(values, expected(0), 1e-6)
    close(slopes, (expected(1e-6) - expected(-1e-6)) / 2e-6, 1e-3)
    if name == "poisson":
        close(values[7], -2114.04, 3e-6)
