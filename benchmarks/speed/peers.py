"""The same filters in other libraries. Each returns the filtered means first."""

import ctypes
import math
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from benchmarks.speed.workloads import log_poisson


def load_dynamax() -> Callable[..., tuple[Any, Any, Any]]:
    """dynamax's conditional-moments filter for Poisson counts, given the first prediction."""
    from dynamax import generalized_gaussian_ssm as ggssm
    from tensorflow_probability.substrates.jax.distributions import Poisson

    def run(T: Any, Q: Any, c: Any, mean: Any, cov: Any, y: Any) -> tuple[Any, Any, Any]:
        model = ggssm.ParamsGGSSM(
            mean,
            cov,
            lambda a: c + T @ a,
            Q,
            jnp.exp,
            lambda a: jnp.diag(jnp.exp(a)),
            lambda rate, _: Poisson(rate),
        )
        result = ggssm.conditional_moments_gaussian_filter(
            model, ggssm.EKFIntegrals(), y, num_iter=1
        )
        return result.filtered_means, result.filtered_covariances, result.marginal_loglik

    return run


def load_dynamax_scalar() -> Callable[[Any, Any], tuple[Any, Any, Any]]:
    general = load_dynamax()

    def run(params: Any, y: Any) -> tuple[Any, Any, Any]:
        c, phi, sigma = params.reshape(3, 1, 1)
        return general(phi, sigma**2, c[0], c[0], phi**2 + sigma**2, y[:, None])

    return run


def cuthbert_taylor(params: Any, y: Any) -> Any:
    import cuthbert
    from cuthbert.gaussian import taylor

    c, phi, sigma = params

    def dynamics(state: Any, _: Any) -> tuple[Any, Any, Any]:
        def log_density(a_prev: Any, a: Any) -> Any:
            return stats.norm.logpdf(a, c + phi * a_prev, sigma).sum()

        return log_density, state.mean, c + phi * state.mean

    def observation(state: Any, count: Any) -> tuple[Any, Any]:
        return lambda a: log_poisson(count, a).sum(), state.mean

    rule = taylor.build_filter(
        lambda a: stats.norm.logpdf(a).sum(), jnp.zeros(1), dynamics, observation
    )
    states = cuthbert.filter(rule, y, rule.init_prepare())
    return states.mean[1:], states.log_normalizing_constant[-1]


def cuthbert_particles(params: Any, y: Any, particles: int = 1000) -> Any:
    import cuthbert
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import systematic

    c, phi, sigma = params
    rule = particle_filter.build_filter(
        jax.random.normal,
        lambda key, a, _: c + phi * a + sigma * jax.random.normal(key),
        lambda _, a, count: log_poisson(count, a),
        particles,
        systematic.resampling,
    )
    first, rest = jax.random.split(jax.random.key(0))
    states = cuthbert.filter(rule, y, rule.init_prepare(key=first), key=rest)
    means = jnp.sum(jax.nn.softmax(states.log_weights) * states.particles, axis=1)
    return means[1:], states.log_normalizing_constant[-1]


def load_c_loop() -> Callable[[Any, Any], tuple[Any, Any, float]]:
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "poisson_filter.so"
        source = Path(__file__).with_name("poisson_filter.c")
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
        function = ctypes.CDLL(str(library)).poisson_filter
    array = np.ctypeslib.ndpointer(np.float64)
    function.argtypes = [array, ctypes.c_long, *[ctypes.c_double] * 6, array, array]
    function.restype = ctypes.c_double

    def run(params: Any, y: Any) -> tuple[Any, Any, float]:
        (c, phi, sigma), means, variances = params, np.empty_like(y), np.empty_like(y)
        tol = np.finfo(float).eps ** 0.375
        return means, variances, function(y, len(y), c, phi, sigma**2, 0, 1, tol, means, variances)

    return run


def load_statsmodels(y: Any, period: int) -> Callable[[], Any]:
    """The bare Gaussian likelihood of a trend and seasons, without the model class around it."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model = UnobservedComponents(np.log(y + 0.5), "lltrend", seasonal=period)
    model.update([0.15, 0.02**2, 0.0005**2, 0.005**2])
    return model.ssm.loglike


def numpy_ratings(pairs: Any, wins: Any, players: int, variance: float) -> np.ndarray:
    """The last ratings by the Bellman filter, written for this one model."""
    mean, cov = np.zeros(players), np.eye(players)
    for (i, j), win in zip(pairs.tolist(), wins.tolist(), strict=True):
        cov.flat[:: players + 1] += variance
        cross = cov[i] - cov[j]
        spread, predicted = float(cross[i] - cross[j]), float(mean[i] - mean[j])
        gap = predicted
        for _ in range(5):
            chance = 1 / (1 + math.exp(-gap))
            bend = chance * (1 - chance)
            gap += (spread * (win - chance) - (gap - predicted)) / (1 + spread * bend)
        mean += cross * ((gap - predicted) / spread)
        cov -= np.outer(cross, cross * (bend / (1 + spread * bend)))
    return mean


def time_tmb(y: Any) -> float | None:
    """The seconds of TMB's warm fit with standard errors, where R and TMB are installed."""
    has_tmb = ["Rscript", "-e", "library(TMB)"]
    if not shutil.which("Rscript") or subprocess.run(has_tmb, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        for name in ("tmb_poisson.cpp", "tmb_poisson.R"):
            shutil.copy(Path(__file__).with_name(name), folder)
        np.savetxt(Path(folder) / "y.txt", y)
        return float(subprocess.check_output(["Rscript", "tmb_poisson.R"], cwd=folder).split()[-1])
