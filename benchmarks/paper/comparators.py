"""The methods that the paper sets the Bellman filter against."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bellmanjax as bj
from benchmarks.paper.designs import Design

WINDOW = 250
NAIS_DRAWS = 200


def windows(y: Any, ends: Any) -> Any:
    """The last `WINDOW` observations up to each of `ends`."""
    return y[ends[:, None] + np.arange(1 - WINDOW, 1)[None, :]]


def mode_filter(model: bj.Model, y: Any, ends: Any) -> Any:
    """The infeasible estimator: the end of the joint mode over a moving window."""
    return jax.vmap(lambda part: bj.joint_mode(model, part).smoothed.mean[-1])(windows(y, ends))


def kalman_states(design: Design, y: Any, known: int) -> tuple[Any, Any]:
    """Filtered and smoothed states by quasi maximum likelihood on the first `known` steps."""
    is_level = design.name == "StudentT"
    z = y if is_level else jnp.log(y**2) + 1.2704

    def build(c: Any, phi: Any, sigma_eta: Any, sigma: Any) -> bj.Model:
        return bj.Model(bj.families.Normal(sigma**2), bj.LinearGaussian(phi, sigma_eta**2, c))

    # Under Gaussian returns, the log of a squared shock has standard deviation π / √2.
    noise = 0.45 if is_level else np.pi / 2**0.5
    wrap = bj.Fixed if design.name == "GaussianVolatility" else bj.Positive
    start = dict(list(design.start().items())[:3]) | {"sigma": wrap(noise)}
    result = bj.smooth(bj.fit(build, z[:known], start).model, z)
    return result.filtered.mean, result.smoothed.mean


def refit(likelihoods: Callable[[np.ndarray], np.ndarray], start: Any, cov: Any) -> np.ndarray:
    """Maximise a simulated likelihood from a Bellman fit, whose covariance scales the steps.

    `likelihoods` takes one parameter vector per row, and uses the same random numbers for all.
    Wide differences step over the kinks of a particle likelihood.
    """
    point, half_errors = np.array(start), np.linalg.cholesky(cov).T / 2
    for _ in range(3):
        above, below = np.split(likelihoods(point + np.vstack([half_errors, -half_errors])), 2)
        point += 2 * np.clip(np.nan_to_num(above - below), -1, 1) @ half_errors
    return point


class ParticleFilter:
    """Malik and Pitt's (2011) continuous resampling, for several parameter vectors at once."""

    def __init__(self, design: Design, particles: int = 1000) -> None:
        def log_obs(params: Any, y: Any, a: Any) -> Any:
            return design.family(**dict(zip(design.truth, params, strict=True))).log_density(y, a)

        self._log_obs, self._count = jax.jit(jax.vmap(log_obs, (0, None, 0))), particles

    def __call__(self, params: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log likelihoods, and the filtered medians under the first parameter vector."""
        rng, count = np.random.default_rng(0), self._count
        c, phi, sigma = params.T[:3, :, None]
        phi = np.clip(phi, -0.9999, 0.9999)
        states = c / (1 - phi) + sigma / np.sqrt(1 - phi**2) * rng.normal(size=count)
        total, medians, on_device = np.zeros(len(params)), [], jnp.asarray(params)
        for y_t in y:
            states = np.sort(c + phi * states + sigma * rng.normal(size=count), axis=1)
            log_weights = np.asarray(self._log_obs(on_device, y_t, states))
            peak = log_weights.max(axis=1, keepdims=True)
            weights = np.exp(log_weights - peak)
            total += peak[:, 0] + np.log(weights.mean(axis=1))
            shares = (weights.cumsum(axis=1) - weights / 2) / weights.sum(axis=1, keepdims=True)
            levels = (np.arange(count) + rng.uniform()) / count
            states = np.array([np.interp(levels, *row) for row in zip(shares, states, strict=True)])
            medians.append(states[0, count // 2])
        return total, np.array(medians)


class Nais:
    """Numerically accelerated importance sampling, through `bj.importance_sample`."""

    def __init__(self, design: Design) -> None:
        @jax.jit
        def run(params: Any, y: Any) -> tuple[Any, Any]:
            model = design(**dict(zip(design.truth, params, strict=True)))
            sample = bj.importance_sample(model, y, jax.random.key(0), NAIS_DRAWS)
            order = jnp.argsort(sample.states[:, -1])
            middle = jnp.searchsorted(jnp.cumsum(jnp.exp(sample.log_weights[order])), 0.5)
            return sample.log_likelihood, sample.states[order[middle], -1]

        self._run = run

    def likelihoods(self, params: np.ndarray, y: Any) -> np.ndarray:
        return np.array([self._run(row, y)[0] for row in params])

    def filter(self, params: np.ndarray, y: Any, ends: Any) -> np.ndarray:
        """The weighted median of the last state over a moving window."""
        return np.array([self._run(params, part)[1] for part in windows(y, ends)])
