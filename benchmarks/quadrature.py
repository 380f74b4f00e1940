"""The exact filter for a scalar AR(1) state, on a grid."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import stats


def grid_filter(
    log_obs: Any, c: Any, phi: Any, sigma: Any, y: Any, points: int = 500, variance: Any = None
) -> Any:
    """Filtered means and the log likelihood, from `variance` or else the stationary start."""
    mean, std = c / (1 - phi), sigma / jnp.sqrt(1 - phi**2)
    grid = mean + std * jnp.linspace(-7, 7, points)
    width = grid[1] - grid[0]
    moves = stats.norm.pdf(grid[:, None], c + phi * grid[None, :], sigma) * width

    def step(mass: Any, y_t: Any) -> tuple[Any, Any]:
        joint = (moves @ mass) * jnp.exp(jax.vmap(log_obs, (None, 0))(y_t, grid))
        total = joint.sum()
        return joint / total, (grid @ joint / total, jnp.log(total))

    start = stats.norm.pdf(grid, mean, std if variance is None else variance**0.5) * width
    _, (means, terms) = jax.lax.scan(step, start, y)
    return means, terms.sum()
