"""The simulated paths behind a forecast."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from bellmanjax._backend.modules import Private
from bellmanjax._filtering.adjoint import Marginal
from bellmanjax._model.signal import Signal
from bellmanjax._model.transition import Linear
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Moments, draw
from bellmanjax._prediction.simulation import draw_y, step_keys
from bellmanjax._tracing.compiled import compiled

# Among a thousand means and variances, chance puts one this many errors off in one forecast of 150.
_CHANCE = 4.5


class Seed(Private):
    """The random numbers of the paths."""

    start: Moments
    key: Array | None
    draws: int = eqx.field(static=True)

    def starts(self) -> tuple[Float[Array, "draws m"], PRNGKeyArray]:
        """Each path's first state, and its key."""
        key = jax.random.key(0) if self.key is None else jax.random.wrap_key_data(self.key)
        keys = jax.vmap(jax.random.split)(jax.random.split(key, self.draws))
        return jax.vmap(draw, (0, None))(keys[:, 0], self.start), keys[:, 1]


class LinearPaths(Private):
    """They are drawn again on request, because a large state's would outweigh the whole forecast.

    `trans` holds each step's transition, and `lost` is NaN for the elements that have no law.
    """

    seed: Seed
    trans: Linear
    lost: Float[Array, "steps *m"]


class ObservedPaths(Private):
    """The same paths with a family's observations. `lost` is NaN for those that have no law."""

    states: LinearPaths
    obs: Signal
    unexposed: Bool[Array, "steps *p"]
    lost: Float[Array, "steps *p"]


def _over_paths(paths: LinearPaths, read: Any, rows: Any) -> Array:
    """`read(state, key, row)` at each step of each path."""

    def advance(a: Array, item: tuple[Linear, Array, Any]) -> tuple[Array, Array]:
        a = item[0]._sample(item[1][0], a)
        return a, read(a.reshape(paths.lost.shape[1:]), item[1][1], item[2])

    def one(start: Array, key: PRNGKeyArray) -> Array:
        return lax.scan(advance, start, (paths.trans, step_keys(key, len(paths.lost)), rows))[1]

    return jax.vmap(one)(*paths.seed.starts())


@compiled
def draw_states(paths: LinearPaths) -> Float[Array, "draws steps *m"]:
    return _over_paths(paths, lambda a, _, lost: a + lost, paths.lost)


@compiled
def draw_observations(paths: ObservedPaths) -> Float[Array, "draws steps *p"]:
    def read(a: Array, key: PRNGKeyArray, row: tuple[Signal, Array, Array]) -> Array:
        return draw_y(*row[:2], key, a, row[2].shape).y + row[2]

    return _over_paths(paths.states, read, (paths.obs, paths.unexposed, paths.lost))


def moments_of(
    states: Float[Array, "draws steps m"], predicted: Marginal
) -> tuple[Marginal, Bool[Array, ""]]:
    """The paths' own law, and whether they bear out the `predicted` one, which has no noise."""
    draws, mean = len(states), states.mean(axis=0)
    gaps = states - mean[None]
    cov = jax.vmap(lambda step: la.gram(step.T) / draws, in_axes=1)(gaps)
    variances, expected = (jax.vmap(la.diagonal)(matrix) for matrix in (cov, predicted[1]))
    # The errors are a Gaussian's, since heavy tails would hide any gap behind their own.
    slack = _CHANCE * jnp.sqrt(expected / draws) + la.epsilon(mean) ** 0.5 * jnp.abs(mean)
    is_near = jnp.abs(mean - predicted[0]) <= slack
    is_near &= jnp.abs(jnp.sqrt(variances) - jnp.sqrt(expected)) <= slack / 2**0.5
    return (mean, cov), jnp.all(is_near)
