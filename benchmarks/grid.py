"""The exact filter and smoother for any model with a scalar state, on a grid."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import stats


class Exact(NamedTuple):
    mean: Any
    std: Any
    log_likelihood: Any
    smoothed: Any


def grid_smoother(log_obs: Any, log_trans: Any, start: tuple[Any, Any], grid: Any, y: Any) -> Exact:
    """`start` is a mean and a variance, and `grid` is even. Under `jit` unused results are free."""
    width = grid[1] - grid[0]
    # Shocks too small for the grid would not add up to one. Those that leave it still count.
    wider = jnp.concatenate([grid - len(grid) * width, grid, grid + len(grid) * width])
    moves = jax.vmap(jax.vmap(log_trans, (None, 0)), (0, None))(wider, grid)
    moves = jax.nn.softmax(moves, axis=0)[len(grid) : 2 * len(grid)]
    missing = jnp.isnan(y).reshape(len(y), -1).any(axis=1)
    heights = jax.vmap(jax.vmap(log_obs, (None, 0)), (0, None))(jnp.nan_to_num(y, nan=1.0), grid)
    heights = jnp.where(missing[:, None], 0, heights)
    tops = jax.lax.stop_gradient(heights.max(axis=1))
    likelihoods = jnp.exp(heights - tops[:, None])

    def forwards(mass: Any, likelihood: Any) -> tuple[Any, Any]:
        joint = (moves @ mass) * likelihood
        return joint / joint.sum(), (joint / joint.sum(), jnp.log(joint.sum()))

    def backwards(later: Any, likelihood: Any) -> tuple[Any, Any]:
        earlier = (later * likelihood) @ moves
        return earlier / earlier.sum(), later

    first = stats.norm.pdf(grid, start[0], start[1] ** 0.5) * width
    masses, terms = jax.lax.scan(forwards, first, likelihoods)[1]
    both = masses * jax.lax.scan(backwards, jnp.ones_like(grid), likelihoods, reverse=True)[1]
    mean = masses @ grid
    std = jnp.sqrt(masses @ grid**2 - mean**2)
    return Exact(
        mean, std, jnp.where(missing, 0, terms + tops).sum(), both @ grid / both.sum(axis=1)
    )


def grid_filter(
    log_obs: Any, c: Any, phi: Any, sigma: Any, y: Any, points: int = 500, variance: Any = None
) -> Any:
    """Filtered means and the log likelihood of an AR(1), from `variance` or the stationary law."""
    mean, std = c / (1 - phi), sigma / jnp.sqrt(1 - phi**2)
    start = (mean, std**2 if variance is None else variance)
    grid = mean + std * jnp.linspace(-7, 7, points)
    exact = grid_smoother(
        log_obs, lambda a, p: stats.norm.logpdf(a, c + phi * p, sigma), start, grid, y
    )
    return exact.mean, exact.log_likelihood
