"""The exact filter for any model with a scalar state, on a grid, and its exact estimates."""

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
    """`start` is a mean and a variance. Compile it, and what goes unused is dropped."""
    widths = jnp.gradient(grid)
    moves = (
        jnp.exp(jax.vmap(jax.vmap(log_trans, (None, 0)), (0, None))(grid, grid)) * widths[:, None]
    )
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

    first = stats.norm.pdf(grid, start[0], start[1] ** 0.5) * widths
    masses, terms = jax.lax.scan(forwards, first, likelihoods)[1]
    both = masses * jax.lax.scan(backwards, jnp.ones_like(grid), likelihoods, reverse=True)[1]
    mean = masses @ grid
    std = jnp.sqrt(masses @ grid**2 - mean**2)
    return Exact(
        mean, std, jnp.where(missing, 0, terms + tops).sum(), both @ grid / both.sum(axis=1)
    )
