"""Starting values, and the maps from unconstrained numbers onto the ranges they allow."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bellmanjax._model.callback import constant


class Start(eqx.Module):
    """A parameter without constraints."""

    value: Any
    _has_edges: ClassVar[bool] = False

    def __init__(self, value: Any) -> None:
        self.value = constant(value, "a starting value")

    def _to_free(self) -> Array:
        return jnp.asarray(self.value, float)

    def _from_free(self, free: Array) -> Array:
        return free

    def _fault(self) -> str | None:
        """What is wrong with a concrete value."""
        return None if np.all(np.isfinite(self.value)) else "finite"


class Positive(Start):
    """A parameter whose elements stay above zero."""

    _has_edges: ClassVar[bool] = True

    def _to_free(self) -> Array:
        return jnp.log(super()._to_free())

    def _from_free(self, free: Array) -> Array:
        return jnp.exp(free)

    def _fault(self) -> str | None:
        return super()._fault() if np.all(self.value > 0) else "above 0"


class Bounded(Start):
    """A parameter whose elements stay between `low` and `high`, either of which may be infinite."""

    low: Any
    high: Any
    _has_edges: ClassVar[bool] = True

    def __init__(self, value: Any, low: Any, high: Any) -> None:
        self.value = constant(value, "a starting value")
        self.low, self.high = constant(low, "low"), constant(high, "high")

    def _ends(self) -> tuple[Array, ...]:
        """Which ends exist, and finite stand-ins for both."""
        shape = jnp.shape(self.value)
        low, high = (jnp.broadcast_to(jnp.asarray(e, float), shape) for e in (self.low, self.high))
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        return has_low, has_high, jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)

    def _to_free(self) -> Array:
        (has_low, has_high, low, high), value = self._ends(), super()._to_free()
        above, below = jnp.where(has_low, value - low, 1), jnp.where(has_high, high - value, 1)
        return jnp.where(has_low | has_high, jnp.log(above) - jnp.log(below), value)

    def _from_free(self, free: Array) -> Array:
        has_low, has_high, low, high = self._ends()
        reach = jnp.exp(jnp.where(has_low ^ has_high, jnp.where(has_low, free, -free), 0))
        between = low + (high - low) * jax.nn.sigmoid(free)
        one_sided = jnp.where(has_low, low + reach, jnp.where(has_high, high - reach, free))
        return jnp.where(has_low & has_high, between, one_sided)

    def _fault(self) -> str | None:
        inside = np.all((self.low < self.value) & (self.value < self.high))
        return None if inside else f"strictly between {self.low} and {self.high}"


class UnitBall(Start):
    """A vector whose squares add up to less than one."""

    _has_edges: ClassVar[bool] = True

    def _to_free(self) -> Array:
        value = super()._to_free()
        return value / jnp.sqrt(1 - jnp.sum(value**2))

    def _from_free(self, free: Array) -> Array:
        return free / jnp.sqrt(1 + jnp.sum(free**2))

    def _fault(self) -> str | None:
        return None if np.sum(np.square(self.value)) < 1 else "of length below 1"


class Fixed(Start):
    """A parameter that is not estimated."""

    def _to_free(self) -> Array:
        return jnp.zeros(0)

    def _from_free(self, free: Array) -> Array:
        return jnp.asarray(self.value)


class Layout:
    """All parameters as one unconstrained vector."""

    def __init__(self, starts: list[Start]) -> None:
        self._starts = starts
        self._shapes = [(0,) if isinstance(s, Fixed) else np.shape(s.value) for s in starts]
        sizes = [math.prod(shape) for shape in self._shapes]
        self._ends = np.cumsum([0, *sizes], dtype=int)
        self.has_edges = np.repeat([start._has_edges for start in starts], sizes).astype(bool)

    def first(self) -> Array:
        return jnp.concatenate([jnp.zeros(0), *(s._to_free().reshape(-1) for s in self._starts)])

    def split(self, vector: Array) -> list[Array]:
        pieces = zip(self._shapes, self._ends, self._ends[1:], strict=False)
        return [vector[first:end].reshape(shape) for shape, first, end in pieces]

    def values(self, free: Array) -> list[Array]:
        pieces = zip(self._starts, self.split(free), strict=True)
        return [start._from_free(piece) for start, piece in pieces]

    def estimated(self, free: Array) -> Array:
        """The elements that are not fixed, on the user's scale, as one vector."""
        pieces = zip(self._starts, self.values(free), strict=True)
        kept = [value.reshape(-1) for start, value in pieces if not isinstance(start, Fixed)]
        return jnp.concatenate([jnp.zeros(0), *kept])
