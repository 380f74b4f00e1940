"""The models and data that are timed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import bellmanjax as bj
from benchmarks.paper import PAPER

POISSON = np.array([0.0, 0.98, 0.15])
CLOUD = (0.0, 0.4, 0.0, 0.4, 0.8, 5.0)
RATING_VARIANCE = 1e-4
LEVERAGE = np.array([0.0513, -0.0006, 0.9815, 0.2582, -0.3770, -0.5828, -0.0913, 0.4633])


def log_poisson(y: Any, a: Any) -> Any:
    return stats.poisson.logpmf(y, jnp.exp(a))


def poisson(params: Any, plain_transition: bool = False) -> bj.Model:
    c, phi, sigma = params

    def log_trans(a: Any, a_prev: Any) -> Any:
        return stats.norm.logpdf(a, c + phi * a_prev, sigma)

    trans = log_trans if plain_transition else bj.LinearGaussian(phi, sigma**2, c)
    return bj.Model(log_poisson, trans, bj.Gaussian(0.0, 1.0))


def poisson_data(n: int, series: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """States and counts, from NumPy so that a cold start finds nothing compiled."""
    rng, (_, phi, sigma) = np.random.default_rng(0), POISSON
    states = sigma * rng.normal(size=(n,) if series is None else (n, series))
    for t in range(1, n):
        states[t] += phi * states[t - 1]
    states = np.ascontiguousarray(states.T)
    return states, rng.poisson(np.exp(states)).astype(float)


def filter_outputs(model: bj.Model, y: Any, **options: Any) -> tuple[Any, Any, Any]:
    """What every peer returns too."""
    result = bj.filter(model, y, **options)
    return result.filtered.mean, result.filtered.cov, result.log_likelihood


def seasonal(n: int, period: int = 12) -> tuple[bj.Model, np.ndarray]:
    """A Poisson model with `period + 1` states, and its counts."""
    parts = bj.components.Trend() + bj.components.Seasonal(period)
    build = bj.components.Structural(parts, bj.families.Poisson)
    t = np.arange(n)
    signal = 2 + np.sin(t / 300) + 0.5 * np.sin(2 * np.pi * t / period)
    y = np.random.default_rng(0).poisson(np.exp(signal)).astype(float)
    return build(sigma_level=0.02, sigma_slope=0.0005, sigma_seasonal=0.005), y


def rating_model(players: int, variance: Any = RATING_VARIANCE) -> bj.Model:
    def Z(pair: Any) -> Any:
        return jax.nn.one_hot(pair[0], players) - jax.nn.one_hot(pair[1], players)

    obs = bj.Signal(bj.families.Binomial(), Z)
    return bj.Model(obs, bj.LinearGaussian(1.0, variance), bj.Gaussian(np.zeros(players), 1.0))


def ratings(players: int, games: int) -> tuple[bj.Model, np.ndarray, np.ndarray]:
    """The model, who plays whom, and whether the first of them wins."""
    rng = np.random.default_rng(0)
    first = rng.integers(players, size=games)
    pairs = np.stack([first, (first + rng.integers(1, players, size=games)) % players], axis=1)
    odds = np.exp(rng.normal(size=players)[pairs] @ [1, -1])
    return rating_model(players), pairs, (rng.random(games) < odds / (1 + odds)).astype(float)


def decaying_ratings(players: int, width: int, rate: Any, by_inputs: bool) -> bj.Model:
    """Ratings that decay between games, with a signal of one element or two.

    A game is the two players and the time since the last one. Unless `by_inputs`, that time is 1.
    """

    def Z(game: Any) -> Any:
        sides = jax.nn.one_hot(game["pair"], players)
        return sides[0] - sides[1] if width == 1 else sides - sides[::-1] / 2

    def T(game: Any) -> Any:
        return jnp.diag(jnp.exp(-rate * game["days"]) * jnp.ones(players))

    def Q(game: Any) -> Any:
        return jnp.diag(-jnp.expm1(-2 * rate * game["days"]) * jnp.ones(players))

    system = (T, Q) if by_inputs else (jnp.exp(-rate), -jnp.expm1(-2 * rate))
    obs = bj.Signal(bj.families.Binomial(), Z)
    return bj.Model(obs, bj.LinearGaussian(*system), bj.Gaussian(np.zeros(players), 1.0))


def cloud(m: int, n: int = 80, seed: int = 0) -> tuple[bj.Model, Any, Any]:
    model = bj.models.Cloud(m)(*CLOUD)
    drawn = bj.simulate(model, jax.random.key(seed), n)
    return model, drawn.states, drawn.y


def leverage_likelihood(params: Any, y: Any) -> Any:
    return bj.log_likelihood(bj.models.LeverageSV(3)(*params[:4], params[4:]), y, method=PAPER)


def error(estimate: Any, truth: Any) -> str:
    """The mean absolute error."""
    return f"{np.abs(np.reshape(estimate, np.shape(truth)) - truth).mean():.4f}"
