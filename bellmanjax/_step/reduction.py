"""The smallest coordinates that an observation depends on, and the way back to the state."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from bellmanjax._model.callback import replaced
from bellmanjax._model.observation import Observation
from bellmanjax._model.signal import Signal
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Moments, from_root, regress
from bellmanjax._tracing.keys import Keyed
from bellmanjax._tracing.staging import stage
from bellmanjax._tracing.structure import bottleneck, merge_repeats, size_of


def narrowed(obs: Signal, y: Array, shape: tuple[int, ...]) -> Signal:
    """A plain density that provably sees few combinations of the state, as their `Signal`."""
    density, size = obs.obs, math.prod(shape)
    if size == 1 or not isinstance(density, Observation):
        return obs
    # These functions take the whole signal.
    if density._offers("information") or density._offers("maximiser"):
        return obs
    zero = jnp.zeros(size, y.dtype)
    staged = stage(lambda a: density.log_density(y, obs._signal(a.reshape(shape))), zero)
    staged = replaced(staged, code=Keyed(merge_repeats(staged.program)))
    seen = bottleneck(staged.program)
    if not 0 < size_of(seen) < min(size, math.prod(obs._shape(shape))):
        return obs
    before = staged.between(staged.program.inputs[-1:], seen)
    after = staged.between(seen, staged.program.outputs, staged.output)
    offsets, unravel = ravel_pytree(before(zero))
    loadings = jax.jacrev(lambda a: ravel_pytree(before(a))[0])(zero)

    def log_obs(_: Array, signal: Array) -> Array:
        return after(unravel(signal + offsets))

    few = replaced(density, _functions={"log_density": log_obs})
    return replaced(obs, obs=few, Z=loadings, d=jnp.zeros((), y.dtype))


class Reduction:
    """The coordinates are the signal where that is smaller than the state, else the state."""

    def __init__(self, obs: Signal, shape: tuple[int, ...], prefer_signal: bool = False) -> None:
        self._obs, self._shape = obs, shape
        self._offset = obs._signal(jnp.zeros(shape, obs.d.dtype))
        self.size = math.prod(shape)
        self._loadings: Array | None = None
        if obs.Z is not None and obs.Z.ndim:
            loadings = obs.Z.reshape(-1, self.size)
            if len(loadings) < self.size or (prefer_signal and self.size > 1):
                self._loadings, self.size = loadings, len(loadings)
        self.is_signal = obs.Z is None or self._loadings is not None
        # With the offset inside the coordinates, the solver sees how finely they can be resolved.
        self._holds_offset = self.is_signal and self._offset.size == self.size

    def coordinates(self, state: Float[Array, " m"]) -> Float[Array, " p"]:
        x = state if self._loadings is None else la.matvec(self._loadings, state)
        return x + self._offset.reshape(-1) if self._holds_offset else x

    def covariance(self, cov: Float[Array, "m m"]) -> Float[Array, "p p"]:
        return cov if self._loadings is None else la.sandwich(self._loadings, cov)

    def to_signal(self, x: Float[Array, " p"]) -> Array:
        if self._holds_offset:
            return x.reshape(self._offset.shape)
        return self._offset + x if self.is_signal else self._obs._signal(x.reshape(self._shape))

    def project(self, state: Moments) -> tuple[Moments, Callable[[Moments], Moments]]:
        """The law of the coordinates, and the map from a new law for them to the state's."""
        mean = self.coordinates(state.mean)
        if self._loadings is None:
            offset = self._offset.reshape(-1) if self._holds_offset else 0
            return state._replace(mean=mean), lambda new: new._replace(mean=new.mean - offset)
        regression = regress(state, self._loadings)
        gain = regression.gain

        def lift(new: Moments) -> Moments:
            spread = la.matmul(lax.stop_gradient(gain), new.root)
            root = regression.residual_root + la.matmul(spread, regression.basis)
            formula = regression.residual_cov + la.sandwich(gain, new.cov)
            return from_root(state.mean + la.matvec(gain, new.mean - mean), root, formula)

        return from_root(mean, regression.root, self.covariance(state.cov)), lift
