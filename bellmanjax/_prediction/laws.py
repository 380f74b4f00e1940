"""The laws of y that a forecast gives where they are not Gaussian."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bellmanjax._backend.host import on_host
from bellmanjax._backend.jaxprs import is_staged, is_traced
from bellmanjax._data.precision import (
    with_precise_methods,
)
from bellmanjax._model.gaussian import WithIntervals, check_level, read_probabilities
from bellmanjax._model.transition import NO_SAMPLER
from bellmanjax._prediction.futures import ObservedPaths, draw_observations
from bellmanjax._prediction.predictive import Element
from bellmanjax._tracing.compiled import compiled

# An ordinary call finds so many quantiles at a time, so that one program serves any horizon.
_CHUNK = 256


@with_precise_methods
class Sampled(WithIntervals):
    """A law at each step, with simulated paths.

    For a family under a linear Gaussian transition, its moments and quantiles come from quadrature.
    Otherwise they are those of the draws.

    Attributes:
        mean: The mean.
    """

    mean: Float[Array, "steps *p"]
    _draws: Float[Array, "draws steps *p"] | ObservedPaths
    # Counted from the end, so that it holds for a batch too.
    _axis: int = eqx.field(static=True)
    # Whether the steps of a row belong together. If not, they serve each step's own law alone.
    _has_paths: bool = eqx.field(static=True, default=True)
    _elements: Element | None = None
    _drawn: ClassVar[Array | None] = None

    @property
    def draws(self) -> Float[Array, "draws steps *p"]:
        """The simulated paths, one per row."""
        if not self._has_paths:
            raise TypeError(NO_SAMPLER)
        return self._marginal_draws

    @property
    def _marginal_draws(self) -> Float[Array, "draws steps *p"]:
        if not isinstance(self._draws, ObservedPaths):
            return self._draws
        if self.mean.ndim >= -self._axis:
            return jax.vmap(lambda one: one._marginal_draws)(self)
        drawn = draw_observations(self._draws) if self._drawn is None else self._drawn
        if not is_traced(drawn):
            object.__setattr__(self, "_drawn", drawn)
        return drawn

    @property
    def std(self) -> Float[Array, "steps *p"]:
        """The standard deviation."""
        if self._elements is not None:
            return self._elements.std
        return on_host(lambda xp, draws: xp.std(draws, axis=self._axis), self._draws)

    @property
    def median(self) -> Float[Array, "steps *p"]:
        """The median, which stays usable where the mean does not."""
        return self.quantile(0.5)

    def quantile(self, q: Any) -> Array:
        """Each element's quantile at the probability `q`: a value that y can take.

        Several probabilities give a leading axis.
        """

        def of_draws(xp: Any, draws: Array, q: Array) -> Array:
            return xp.quantile(draws, q.astype(draws.dtype), axis=self._axis, method="nearest")

        if self._elements is not None:
            return _by_quadrature(self._elements, read_probabilities(q))
        return on_host(of_draws, self._draws, read_probabilities(q))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The ends of each element's central interval. Both ends are values that y can take."""
        check_level(level)
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)


@compiled
def _each_quantile(laws: Element, q: Float[Array, " k"]) -> Float[Array, " k"]:
    # One at a time, each search takes only the nodes and turns that it needs.
    return lax.map(lambda pair: pair[0].quantile(pair[1]), (laws, q))


def _by_quadrature(laws: Element, q: Any) -> Array:
    xp, shape = jnp if is_staged(laws, q) else np, (*q.shape, *laws.mean.shape)
    q = xp.asarray(q, laws.mean.dtype).reshape(q.shape + (1,) * laws.mean.ndim)
    pairs = jax.tree.map(lambda x: xp.broadcast_to(x, shape).ravel(), (laws, q))
    if xp is jnp:
        return _each_quantile(*pairs).reshape(shape)

    def chunk(first: int, x: np.ndarray) -> np.ndarray:
        own = x[first : first + _CHUNK]
        return np.concatenate([own, np.full(_CHUNK - len(own), np.nan).astype(own.dtype)])

    count, starts = pairs[1].size, range(0, max(pairs[1].size, 1), _CHUNK)
    found = [_each_quantile(*jax.tree.map(functools.partial(chunk, k), pairs)) for k in starts]
    return jax.device_put(np.concatenate(found)[:count].reshape(shape))
