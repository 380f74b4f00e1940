"""The simulated paths behind a forecast, and `Sampled`, the law of a y that is not Gaussian."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bellmanjax._backend.jaxprs import is_staged, is_traced
from bellmanjax._backend.memory import check_room
from bellmanjax._backend.modules import Private
from bellmanjax._backend.stacks import take
from bellmanjax._data.precision import (
    with_precise_methods,
)
from bellmanjax._model.gaussian import Gaussian
from bellmanjax._model.laws import Drawn, read_probabilities
from bellmanjax._model.signal import Signal
from bellmanjax._model.transition import Linear
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Marginal, Moments, draw
from bellmanjax._prediction.predictive import Element
from bellmanjax._prediction.simulation import Draws, draw_y, step_keys
from bellmanjax._tracing.compiled import compiled

# Of a thousand simulated means and variances, one is this many standard errors off by chance in
# about one forecast of 150.
_MOST_ERRORS = 4.5
# An ordinary call finds this many quantiles at a time, so that one program serves any horizon.
_BATCH = 256
_MOST_LEFT = 0.1


class Seed(Private):
    """The law of the first state and the key data, from which the same paths can be drawn again."""

    start: Moments
    key: Array | None
    draws: int = eqx.field(static=True)

    def starts(self) -> tuple[Float[Array, "draws m"], PRNGKeyArray]:
        """Each path's first state, and its key."""
        key = jax.random.key(0) if self.key is None else jax.random.wrap_key_data(self.key)
        keys = jax.vmap(jax.random.split)(jax.random.split(key, self.draws))
        return jax.vmap(draw, (0, None))(keys[:, 0], self.start), keys[:, 1]


class LinearPaths(Private):
    """Paths under a linear transition, which are drawn again on request to save memory.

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

    numbers = 4 * paths.seed.draws * paths.lost.size
    check_room(numbers, paths.lost.dtype, "so many paths of so many steps", "Ask for fewer draws.")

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


def within_domain(paths: Draws) -> tuple[Draws, Int[Array, ""]]:
    """The paths, with others in place of a few that left the transition's domain, and their count.

    A Gaussian step can take a state below zero, where its square root is NaN. A path that
    overflows is kept, and so are all if many left, since the rest would be no fair sample.
    """
    states = paths.states.reshape(len(paths.states), -1)
    is_huge = jnp.abs(states) > jnp.finfo(states.dtype).max ** 0.25
    left = jnp.isnan(states).any(axis=1) & ~is_huge.any(axis=1)
    left &= jnp.mean(left) <= _MOST_LEFT
    kept = jnp.nonzero(~left, size=len(left))[0]
    sources = jnp.where(left, kept[jnp.cumsum(left) - 1], jnp.arange(len(left)))
    return take(paths, sources), jnp.sum(left)


def sample_moments(
    states: Float[Array, "draws steps m"], predicted: Marginal
) -> tuple[Marginal, Bool[Array, ""]]:
    """The paths' means and covariances, and whether they match `predicted` to sampling error."""
    draws, mean = len(states), states.mean(axis=0)
    gaps = states - mean[None]
    cov = jax.vmap(lambda step: la.gram(step.T) / draws, in_axes=1)(gaps)
    variances, expected = (jax.vmap(la.diagonal)(matrix) for matrix in (cov, predicted[1]))
    # The standard errors are a Gaussian's, since those of heavy tails would hide any gap.
    slack = _MOST_ERRORS * jnp.sqrt(expected / draws) + la.epsilon(mean) ** 0.5 * jnp.abs(mean)
    is_near = jnp.abs(mean - predicted[0]) <= slack
    is_near &= jnp.abs(jnp.sqrt(variances) - jnp.sqrt(expected)) <= slack / 2**0.5
    return (mean, cov), jnp.all(is_near)


def _drawn(law: Any, axes: int) -> Float[Array, "draws steps *p"]:
    """A law's `_draws`, which are drawn once, on request. One law's mean has so many `axes`."""
    if not isinstance(law._draws, ObservedPaths):
        return law._draws
    if law.mean.ndim > axes:
        return jax.vmap(lambda one: _drawn(one, axes))(law)
    drawn = draw_observations(law._draws) if law._drawn is None else law._drawn
    if not is_traced(drawn):
        object.__setattr__(law, "_drawn", drawn)
    return drawn


@with_precise_methods
class GaussianWithDraws(Gaussian):
    """The exact forecast of a Gaussian y."""

    _draws: Float[Array, "draws steps *p"] | ObservedPaths
    _axes: int = eqx.field(static=True)
    _drawn: ClassVar[Array | None] = None

    def __init__(self, mean: Array, cov: Array, draws: Any) -> None:
        self.mean, self.cov, self._draws, self._axes = mean, cov, draws, mean.ndim

    @property
    def draws(self) -> Float[Array, "draws steps *p"]:
        """Simulated paths, one per row, from which a total over several steps gets its law."""
        return _drawn(self, self._axes)


@with_precise_methods
class Sampled(Drawn):
    """A law at each step, with simulated paths.

    For a family under a linear Gaussian transition, its moments and quantiles come from quadrature.
    Otherwise they are those of the draws.
    """

    _elements: Element | None = None
    _drawn: ClassVar[Array | None] = None

    @property
    def _marginal_draws(self) -> Float[Array, "draws steps *p"]:
        return _drawn(self, -self._axis - 1)

    @property
    def std(self) -> Float[Array, "steps *p"]:
        """The standard deviation."""
        return super().std if self._elements is None else self._elements.std

    def quantile(self, q: Any) -> Array:
        """Each element's quantile at the probability `q`: a value that y can take.

        Several probabilities give a leading axis.
        """
        if self._elements is None:
            return super().quantile(q)
        return _by_quadrature(self._elements, read_probabilities(q))


@compiled
def _each_quantile(laws: Element, q: Float[Array, " k"]) -> Float[Array, " k"]:
    # When searches run one at a time, each takes only the nodes and iterations that it needs.
    return lax.map(lambda pair: pair[0].quantile(pair[1]), (laws, q))


def _by_quadrature(laws: Element, q: Any) -> Array:
    """Each element's quantiles. Outside `jit` NumPy pads them, as JAX would compile each shape."""
    xp, shape = jnp if is_staged(laws, q) else np, (*q.shape, *laws.mean.shape)
    q = xp.asarray(q, laws.mean.dtype).reshape(q.shape + (1,) * laws.mean.ndim)
    pairs = jax.tree.map(lambda x: xp.broadcast_to(x, shape).ravel(), (laws, q))
    if xp is jnp:
        return _each_quantile(*pairs).reshape(shape)

    def padded_batch(first: int, x: np.ndarray) -> np.ndarray:
        own = x[first : first + _BATCH]
        return np.concatenate([own, np.full(_BATCH - len(own), np.nan).astype(own.dtype)])

    count, starts = pairs[1].size, range(0, max(pairs[1].size, 1), _BATCH)
    found = [
        _each_quantile(*jax.tree.map(functools.partial(padded_batch, k), pairs)) for k in starts
    ]
    return jax.device_put(np.concatenate(found)[:count].reshape(shape))
