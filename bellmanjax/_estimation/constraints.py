"""Starting values, and the maps from unconstrained ("free") numbers x onto their ranges.

Positive    exp(x)
Bounded     low + (high - low) sigmoid(x); with one end, low + exp(x) or high - exp(-x)
UnitBall    x / √(1 + |x|²)
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.host import known, namespace, on_host
from bellmanjax._model.callback import constant, replaced
from bellmanjax._tracing.compiled import compiled

_STEP = 1e-20


class Start(eqx.Module):
    """A parameter without constraints."""

    value: Any
    # Whether its bounds lie at infinite free numbers.
    _has_edges: ClassVar[bool] = False

    def __init__(self, value: Any) -> None:
        self.value = constant(value, "a starting value")

    @property
    def _estimated(self) -> np.ndarray:
        """The elements that the table lists with a standard error."""
        return np.ones(np.shape(self.value), bool)

    @property
    def _suits_numpy(self) -> bool:
        """Whether its maps run in NumPy. `_from_free` must then be analytic in a complex `free`."""
        return True

    @property
    def _size(self) -> int:
        """The number of unconstrained numbers."""
        return int(self._estimated.sum())

    def _to_free(self) -> Array:
        return known(self.value)

    def _from_free(self, free: Array) -> Array:
        return free.reshape(np.shape(self.value))

    def _range(self) -> tuple[Any, Any]:
        """Bounds on each element."""
        return -np.inf, np.inf

    def _reach(self, digits: float) -> tuple[Any, Any]:
        """The two free numbers at which the gap to a bound is `exp(-digits)` times that bound."""
        return -np.inf, np.inf

    def _allows(self, value: Array) -> Bool[Array, ""]:
        return jnp.all(jnp.isfinite(replaced(self, value=value)._to_free()))

    def _at_edge(self, free: Array, ran_off: Array, cov: Array) -> Array:
        """Which elements lie on the edge, given which unconstrained numbers ran off to infinity."""
        return ran_off.reshape(np.shape(self.value))

    def _fault(self) -> str | None:
        """What a concrete value must be, if it is not valid, in words for an error message."""
        return None if np.all(np.isfinite(self.value)) else "finite"


class Positive(Start):
    """A parameter whose elements stay above zero."""

    _has_edges: ClassVar[bool] = True

    def _to_free(self) -> Array:
        return namespace(self).log(super()._to_free())

    def _from_free(self, free: Array) -> Array:
        return namespace(free).exp(super()._from_free(free))

    def _range(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _fault(self) -> str | None:
        return super()._fault() if np.all(self.value > 0) else "above 0"


def _sigmoid(x: Array) -> Array:
    """The logistic function. Its NumPy form takes the complex steps of `Layout.slopes`."""
    if namespace(x) is jnp:
        return jax.nn.sigmoid(x)
    smaller = np.exp(np.where(x.real > 0, -x, x))
    return np.where(x.real > 0, 1, smaller) / (1 + smaller)


class Bounded(Start):
    """A parameter whose elements stay between `low` and `high`, either of which may be infinite."""

    low: Any
    high: Any
    _has_edges: ClassVar[bool] = True

    def __init__(self, value: Any, low: Any, high: Any) -> None:
        self.value = constant(value, "a starting value")
        self.low, self.high = constant(low, "low"), constant(high, "high")

    def _ends(self) -> tuple[Array, ...]:
        """`has_low`, `has_high`, `low` and `high`, with zero in place of an infinite end."""
        xp, shape = namespace(self.low, self.high), np.shape(self.value)
        low, high = (xp.broadcast_to(known(end), shape) for end in (self.low, self.high))
        has_low, has_high = xp.isfinite(low), xp.isfinite(high)
        return has_low, has_high, xp.where(has_low, low, 0), xp.where(has_high, high, 0)

    def _to_free(self) -> Array:
        (has_low, has_high, low, high), value = self._ends(), super()._to_free()
        xp = namespace(self)
        above, below = xp.where(has_low, value - low, 1), xp.where(has_high, high - value, 1)
        return xp.where(has_low | has_high, xp.log(above) - xp.log(below), value)

    def _from_free(self, free: Array) -> Array:
        (has_low, has_high, low, high), free = self._ends(), super()._from_free(free)
        xp = namespace(self, free)
        reach = xp.exp(xp.where(has_low ^ has_high, xp.where(has_low, free, -free), 0))
        between = low + (high - low) * _sigmoid(free)
        one_sided = xp.where(has_low, low + reach, xp.where(has_high, high - reach, free))
        return xp.where(has_low & has_high, between, one_sided)

    def _range(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _reach(self, digits: float) -> tuple[Any, Any]:
        (has_low, has_high, low, high), xp = self._ends(), namespace(self)
        span = xp.where(has_low & has_high, high - low, 1)
        return xp.log(xp.abs(low) / span) - digits, digits - xp.log(xp.abs(high) / span)

    def _fault(self) -> str | None:
        inside = np.all((self.low < self.value) & (self.value < self.high))
        return None if inside else f"strictly between {self.low} and {self.high}"


class UnitBall(Start):
    """A vector whose squares add up to less than one."""

    _has_edges: ClassVar[bool] = True

    def _to_free(self) -> Array:
        value = super()._to_free()
        return value / namespace(value).sqrt(1 - (value**2).sum())

    def _from_free(self, free: Array) -> Array:
        return super()._from_free(free) / namespace(free).sqrt(1 + (free**2).sum())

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
        """An array with `loose` in the estimated places, in order, and `fixed` elsewhere."""
        xp, estimated = namespace(loose, fixed), self._estimated
        # The spare first element serves the places before the first estimated one.
        padded = xp.pad(xp.broadcast_to(loose, (self._size,)), (1, 0))
        return xp.where(estimated, padded[np.cumsum(estimated).reshape(estimated.shape)], fixed)

    def _to_free(self) -> Any:
        return np.zeros(0) if self._rest is None else self._rest._to_free()

    def _from_free(self, free: Array) -> Array:
        if self._rest is None:
            return self.value if namespace(free) is np else jnp.asarray(self.value)
        return self._filled(self._rest._from_free(free), self.value)

    def _at_edge(self, free: Array, ran_off: Array, cov: Array) -> Array:
        return self._filled(ran_off, False)

    def _range(self) -> tuple[Any, Any]:
        if self._rest is None:
            return super()._range()
        low, high = self._rest._range()
        return self._filled(low, -np.inf), self._filled(high, np.inf)

    def _reach(self, digits: float) -> tuple[Any, Any]:
        return super()._reach(digits) if self._rest is None else self._rest._reach(digits)

    def _allows(self, value: Array) -> Bool[Array, ""]:
        return jnp.array(True) if self._rest is None else self._rest._allows(value[self._estimated])

    def _fault(self) -> str | None:
        return super()._fault() or (self._rest and self._rest._fault())  # type: ignore[return-value]


def compiled_if_needed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run `function(starts, ...)` in NumPy where possible, which is faster than compiling it."""
    program = compiled(function)

    @functools.wraps(function)
    def call(starts: list[Start], *arguments: Any) -> Any:
        if namespace(starts, arguments) is jnp or not all(s._suits_numpy for s in starts):
            return program(starts, *arguments)
        with np.errstate(all="ignore"), jax.debug_nans(False):
            return jax.device_put(function(starts, *jax.device_get(arguments)))

    return call


def flat(arrays: list[Any]) -> Array:
    xp = namespace(arrays)
    return xp.concatenate([xp.ravel(array) for array in arrays] or [np.zeros(0)])


@compiled_if_needed
def _first(starts: list[Start]) -> Array:
    return flat([start._to_free() for start in starts])


@compiled_if_needed
def values_at(starts: list[Start], point: Array) -> list[Array]:
    return Layout(starts).values(point)


class Layout:
    """All parameters as one unconstrained vector."""

    def __init__(self, starts: list[Start]) -> None:
        self._starts, sizes = starts, [start._size for start in starts]
        self._ends = np.cumsum([0, *sizes], dtype=int)
        self.has_edges = np.repeat([start._has_edges for start in starts], sizes).astype(bool)

    def first(self) -> Array:
        return _first(self._starts)

    def reach(self, xp: Any) -> Float[Array, "2 k"]:
        """The two free numbers beyond which the gap to a bound has lost half its digits."""
        dtype = jnp.result_type(float)
        ends = [np.zeros((2, 0), dtype)]
        for start in self._starts:
            pair = start._reach(-math.log(np.finfo(dtype).eps) / 2)
            ends.append(xp.asarray(pair, dtype).reshape(2, -1) + np.zeros((1, start._size), dtype))
        return xp.concatenate(ends, axis=1)

    def split(self, vector: Array) -> list[Array]:
        return [vector[first:end] for first, end in itertools.pairwise(self._ends)]

    def values(self, free: Array) -> list[Array]:
        pieces = zip(self._starts, self.split(free), strict=True)
        return [start._from_free(piece) for start, piece in pieces]

    def slopes(self, free: Float[Array, " k"]) -> Float[Any, "elements k"]:
        """The Jacobian of all the values' elements."""
        if namespace(free) is jnp:
            return jax.jacfwd(lambda free: flat(self.values(free)))(free)
        # The complex step f'(x) = Im f(x + ih) / h takes no difference, so it is exact to rounding.
        steps = free + 1j * _STEP * np.eye(len(free))
        return np.transpose([flat(self.values(moved)).imag for moved in steps]) / _STEP
