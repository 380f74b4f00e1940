"""Starting values, and the maps from unconstrained numbers onto the ranges they allow."""

import itertools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from bellmanjax._backend.host import on_host
from bellmanjax._model.callback import constant, replaced


class Start(eqx.Module):
    """A parameter without constraints."""

    value: Any
    _has_edges: ClassVar[bool] = False

    def __init__(self, value: Any) -> None:
        self.value = constant(value, "a starting value")

    @property
    def _estimated(self) -> np.ndarray:
        """The elements that the table lists with a standard error."""
        return np.ones(np.shape(self.value), bool)

    @property
    def _size(self) -> int:
        """The number of unconstrained numbers."""
        return int(self._estimated.sum())

    def _to_free(self) -> Array:
        return jnp.asarray(self.value, float)

    def _from_free(self, free: Array) -> Array:
        return free.reshape(np.shape(self.value))

    def _range(self) -> tuple[Any, Any]:
        """Bounds on each element."""
        return -np.inf, np.inf

    def _allows(self, value: Array) -> Bool[Array, ""]:
        return jnp.all(jnp.isfinite(replaced(self, value=value)._to_free()))

    def _at_edge(self, free: Array, ran_off: Array, cov: Array) -> Array:
        """Which elements lie on the edge, given which unconstrained numbers ran off to infinity."""
        flags = jnp.zeros(self._estimated.size, bool)
        return flags.at[np.flatnonzero(self._estimated)].set(ran_off).reshape(self._estimated.shape)

    def _fault(self) -> str | None:
        """What is wrong with a concrete value."""
        return None if np.all(np.isfinite(self.value)) else "finite"


class Positive(Start):
    """A parameter whose elements stay above zero."""

    _has_edges: ClassVar[bool] = True

    def _to_free(self) -> Array:
        return jnp.log(super()._to_free())

    def _from_free(self, free: Array) -> Array:
        return jnp.exp(super()._from_free(free))

    def _range(self) -> tuple[Any, Any]:
        return 0.0, np.inf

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
        (has_low, has_high, low, high), free = self._ends(), super()._from_free(free)
        reach = jnp.exp(jnp.where(has_low ^ has_high, jnp.where(has_low, free, -free), 0))
        between = low + (high - low) * jax.nn.sigmoid(free)
        one_sided = jnp.where(has_low, low + reach, jnp.where(has_high, high - reach, free))
        return jnp.where(has_low & has_high, between, one_sided)

    def _range(self) -> tuple[Any, Any]:
        return self.low, self.high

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
        return super()._from_free(free) / jnp.sqrt(1 + jnp.sum(free**2))

    def _range(self) -> tuple[Any, Any]:
        return -1.0, 1.0

    def _fault(self) -> str | None:
        return None if np.sum(np.square(self.value)) < 1 else "of length below 1"


class Fixed(Start):
    """A parameter that is not estimated, or some of whose elements are not.

    Args:
        value: A number or an array. With `where`, it may be `Positive` or `Bounded`.
        where: A mask of the elements to fix. By default all.
    """

    _rest: Start | None
    _where: tuple[bool, ...] | None = eqx.field(static=True)

    def __init__(self, value: Any, where: Any = None) -> None:
        start = value if isinstance(value, Start) else Start(value)
        self.value, self._rest, self._where = start.value, None, None
        if where is None:
            return
        if type(start) not in (Start, Positive, Bounded):
            raise TypeError(
                f"The elements of a {type(start).__name__} constrain one another, so where= cannot "
                "fix some of them. Build it from smaller parameters."
            )
        mask, shape = np.asarray(where), np.shape(self.value)
        if mask.dtype != bool or mask.shape not in (shape, ()):
            raise ValueError(
                f"where must hold True or False for each element of the value, whose shape is "
                f"{shape}, but it has shape {mask.shape} and type {mask.dtype}."
            )
        mask = np.broadcast_to(mask, shape)
        self._where = tuple(mask.ravel().tolist())
        loose = lambda part: on_host(lambda xp, x: xp.broadcast_to(x, shape)[~mask], part)  # noqa: E731
        self._rest = jax.tree.map(loose, start)

    @property
    def _has_edges(self) -> bool:  # type: ignore[override]
        return self._rest is not None and self._rest._has_edges

    @property
    def _estimated(self) -> np.ndarray:
        shape = np.shape(self.value)
        return np.zeros(shape, bool) if self._where is None else ~np.reshape(self._where, shape)

    def _filled(self, loose: Any, fixed: Any) -> Array:
        whole = jnp.broadcast_to(jnp.asarray(fixed, float), np.shape(self.value))
        return whole.ravel().at[np.flatnonzero(self._estimated)].set(loose).reshape(whole.shape)

    def _to_free(self) -> Array:
        return jnp.zeros(0) if self._rest is None else self._rest._to_free()

    def _from_free(self, free: Array) -> Array:
        if self._rest is None:
            return jnp.asarray(self.value)
        return self._filled(self._rest._from_free(free), self.value)

    def _range(self) -> tuple[Any, Any]:
        if self._rest is None:
            return super()._range()
        low, high = self._rest._range()
        return self._filled(low, -np.inf), self._filled(high, np.inf)

    def _allows(self, value: Array) -> Bool[Array, ""]:
        return jnp.array(True) if self._rest is None else self._rest._allows(value[self._estimated])

    def _fault(self) -> str | None:
        return super()._fault() or (self._rest and self._rest._fault())  # type: ignore[return-value]


class Layout:
    """All parameters as one unconstrained vector."""

    def __init__(self, starts: list[Start]) -> None:
        self._starts, sizes = starts, [start._size for start in starts]
        self._ends = np.cumsum([0, *sizes], dtype=int)
        self.has_edges = np.repeat([start._has_edges for start in starts], sizes).astype(bool)

    def first(self) -> Array:
        return jnp.concatenate([jnp.zeros(0), *(s._to_free().reshape(-1) for s in self._starts)])

    def split(self, vector: Array) -> list[Array]:
        return [vector[first:end] for first, end in itertools.pairwise(self._ends)]

    def values(self, free: Array) -> list[Array]:
        pieces = zip(self._starts, self.split(free), strict=True)
        return [start._from_free(piece) for start, piece in pieces]
