"""Scalar models on which a mode is a poor summary, each as two plain functions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import bellmanjax as bj
from benchmarks.grid import Exact, grid_smoother

normal = stats.norm.logpdf


class Hard(NamedTuple):
    """`move` and `see` draw with NumPy, so the data owe nothing to the library."""

    log_obs: Any
    see: Any
    log_trans: Any
    move: Any
    start: tuple[float, float] = (0.0, 1.0)
    span: tuple[float, float] = (-12, 12)

    @property
    def model(self) -> bj.Model:
        return bj.Model(self.log_obs, self.log_trans, bj.Gaussian(*self.start))

    def simulate(self, n: int, seed: int = 0) -> np.ndarray:
        rng, states = np.random.default_rng(seed), [self.start[0]]
        for _ in range(n):
            states.append(self.move(rng, states[-1]))
        return np.asarray(self.see(rng, np.array(states[1:])), float)

    def exact(self, y: Any, points: int = 800) -> Exact:
        grid = jnp.linspace(*self.span, points)
        return jax.jit(lambda y: grid_smoother(self.log_obs, self.log_trans, self.start, grid, y))(
            y
        )


def gaussian(mean: Any, sigma: Any) -> tuple[Any, Any]:
    return lambda a, p: normal(a, mean(p, jnp), sigma), lambda r, p: r.normal(mean(p, np), sigma)


def ar1(c: Any, phi: Any, sigma: Any) -> tuple[Any, Any]:
    return gaussian(lambda p, _: c + phi * p, sigma)


def t_shocks(nu: Any, phi: Any, scale: Any) -> tuple[Any, Any]:
    return lambda a, p: stats.t.logpdf(
        a, nu, phi * p, scale
    ), lambda r, p: phi * p + scale * r.standard_t(nu)


def noise(sigma: Any, mean: Any = lambda a: a) -> tuple[Any, Any]:
    return lambda y, a: normal(y, mean(a), sigma), lambda r, a: r.normal(mean(a), sigma)


def t_noise(nu: Any, scale: Any) -> tuple[Any, Any]:
    return lambda y, a: stats.t.logpdf(
        y, nu, a, scale
    ), lambda r, a: a + scale * r.standard_t(nu, len(a))


def counts(rate: Any = jnp.exp) -> tuple[Any, Any]:
    return lambda y, a: stats.poisson.logpmf(y, rate(a)), lambda r, a: r.poisson(rate(a))


BINARY = (
    lambda y, a: jax.nn.log_sigmoid((2 * y - 1) * a),
    lambda r, a: r.random(len(a)) < 1 / (1 + np.exp(-a)),
)
VOLATILITY = (lambda y, a: normal(y, 0, jnp.exp(a / 2)), lambda r, a: r.normal(0, np.exp(a / 2)))
_LAPLACE = (lambda y, a: stats.laplace.logpdf(y, a, 0.5), lambda r, a: r.laplace(a, 0.5))
_CENSORED = (
    lambda y, a: jnp.where(y > 0, normal(y, a, 0.3), stats.norm.logcdf(-a / 0.3)),
    lambda r, a: np.maximum(r.normal(a, 0.3), 0),
)
_UNIFORM = (lambda y, a: stats.uniform.logpdf(y, a - 1, 2), lambda r, a: r.uniform(a - 1, a + 1))
_GAMMA = (
    lambda a, p: stats.gamma.logpdf(a, 20, scale=(0.1 + 0.9 * p) / 20),
    lambda r, p: r.gamma(20, (0.1 + 0.9 * p) / 20),
)
_KINKED = (lambda a, p: stats.laplace.logpdf(a, 0.9 * p, 0.3), lambda r, p: r.laplace(0.9 * p, 0.3))

HARD = {
    "Poisson": Hard(*counts(), *ar1(-0.4, 0.8, 0.8)),
    "Bernoulli": Hard(*BINARY, *ar1(0, 0.9, 1.0), span=(-16, 16)),
    "Volatility": Hard(*VOLATILITY, *ar1(0, 0.8, 0.8)),
    "t(3) noise": Hard(*t_noise(3, 0.3), *ar1(0, 0.95, 0.3)),
    "Laplace noise": Hard(*_LAPLACE, *ar1(0, 0.95, 0.3), span=(-7, 7)),
    "Censored": Hard(*_CENSORED, *ar1(0, 0.9, 0.5)),
    "t(3) shocks": Hard(*noise(0.5), *t_shocks(3, 0.95, 0.2), span=(-20, 20)),
    "Ricker": Hard(
        *counts(lambda a: 0.3 * jnp.exp(a)),
        *gaussian(lambda p, xp: p + 2 - 0.1 * xp.exp(p), 0.3),
        (3.0, 0.1),
        (-8, 6),
    ),
    "Double well": Hard(*noise(1.0), *gaussian(lambda p, xp: 0.5 * p + 1.5 * xp.sin(p), 0.5)),
    "Gamma": Hard(*counts(lambda a: 3 * a), *_GAMMA, (1.0, 0.04), (0.004, 12)),
    "Cauchy noise": Hard(*t_noise(1, 0.1), *ar1(0, 0.9, 0.5), span=(-7, 7)),
    "Uniform noise": Hard(*_UNIFORM, *ar1(0, 0.8, 0.6), span=(-6, 6)),
    "Laplace shocks": Hard(*noise(0.4), *_KINKED, span=(-8, 8)),
    "t(4) shocks, sharp": Hard(*noise(0.1), *t_shocks(4, 0.7, 0.5)),
    "Threshold": Hard(*noise(0.5), *gaussian(lambda p, xp: xp.where(p > 0, 0.9, -0.3) * p, 0.5)),
}
