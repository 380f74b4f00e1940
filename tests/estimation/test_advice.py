import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

import bellmanjax as bj
from bellmanjax._estimation import fitting
from tests.support import compilations

SHARES, PAIRS = np.full(5, 0.4), np.ones((5, 2))


class Reached(Exception):
    """The fit got as far as compiling."""


def start_fit(log_obs, y, monkeypatch):
    def stop(*_, **__):
        raise Reached

    monkeypatch.setattr(fitting, "fitted", stop)
    build = lambda k: bj.Model(lambda y, a: log_obs(y, a, k), bj.LinearGaussian(0.9, 0.1))  # noqa: E731
    with warnings.catch_warnings(action="error"):
        bj.fit(build, y, {"k": bj.Positive(3.0)})


def by_betaln(y, a, k):
    return -special.betaln(k * jax.nn.sigmoid(a), k) + y


def by_multivariate_normal(y, a, k):
    return stats.multivariate_normal.logpdf(y, jnp.zeros(2), jnp.exp(a) * jnp.eye(2) + k)


@pytest.mark.parametrize(
    ("log_obs", "y", "remedy"),
    [
        (by_betaln, SHARES, "gammaln"),
        (lambda y, a, k: stats.beta.logpdf(y, jnp.exp(a), k), SHARES, "gammaln"),
        (by_multivariate_normal, PAIRS, "stats.norm.logpdf"),
    ],
)
def test_a_slow_density_gets_its_remedy_before_anything_compiles(log_obs, y, remedy, monkeypatch):
    with compilations() as found, pytest.raises(UserWarning, match=f"log_obs.*{remedy}"):
        start_fit(log_obs, y, monkeypatch)
    assert not found


@pytest.mark.parametrize(
    ("log_obs", "y"),
    [
        (lambda y, a, k: stats.norm.logpdf(y, a) - special.betaln(y, k), SHARES),
        (lambda y, a, k: special.gammaln(jnp.maximum(a, k)) + y, SHARES),
        (lambda y, a, k: stats.multivariate_normal.logpdf(y, a + y, k * jnp.eye(2)), PAIRS),
    ],
)
def test_the_same_operations_are_harmless_away_from_the_state(log_obs, y, monkeypatch):
    with pytest.raises(Reached):
        start_fit(log_obs, y, monkeypatch)
