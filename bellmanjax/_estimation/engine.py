"""The three ways to run the outer search, which is written once, against an `Engine`.

- `HOST` runs it in NumPy, so that an ordinary fit compiles only the gradient, and takes the
  Hessian from its differences.
- `STAGED` traces it, for a fit under `jit` or `vmap`.
- `abreast` runs many searches at once in NumPy, so that again only the likelihood is compiled.
"""

import types
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bellmanjax._backend import lapack
from bellmanjax._backend.stacks import as_one_row

State = TypeVar("State")


class Engine(NamedTuple):
    """An array namespace, with a `while_loop` and an `eigh` that suit it."""

    arrays: Any
    loop: Callable[..., Any]
    eigh: Callable[..., Any]
    # An identity on each point evaluated, which stops XLA from fusing the search into one kernel.
    unfused: Callable[..., Any]

    def select(self, condition: Any, if_true: State, if_false: State) -> State:
        if self.arrays is np:
            return if_true if condition else if_false
        return jax.tree.map(lambda a, b: self.arrays.where(condition, a, b), if_true, if_false)

    def rarely(self, condition: Any, compute: Callable[[], State], usual: State) -> State:
        """`compute() if condition else usual`. Only the host saves the work."""
        if self.arrays is np and not condition:
            return usual
        return self.select(condition, compute(), usual)

    def count(self, number: int = 0) -> Any:
        return self.arrays.asarray(number, np.int32)


def _repeat(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    while unfinished(state):
        state = step(state)
    return state


HOST = Engine(np, _repeat, np.linalg.eigh, lambda point: point)
STAGED = Engine(jnp, lax.while_loop, lapack.eigh, lapack.unfused)


class Each(np.lib.mixins.NDArrayOperatorsMixin):
    """One array for each search, stacked along a hidden first axis, as under `vmap`.

    It has the shape and operations of a single search's array. Plain arrays are shared by all.
    """

    def __init__(self, values: np.ndarray) -> None:
        self.values, self.dtype = values, values.dtype
        self.shape, self.ndim = values.shape[1:], values.ndim - 1

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        raise TypeError("The searches may differ here. Use the engine's select or loop.")

    def __getitem__(self, index: Any) -> "Each":
        return Each(self.values[:, *np.index_exp[index]])

    @property
    def T(self) -> "Each":
        return Each(self.values.mT) if self.ndim == 2 else self

    def astype(self, dtype: Any) -> "Each":
        return Each(self.values.astype(dtype))

    def __getattr__(self, name: str) -> Callable[..., "Each"]:
        if name not in ("sum", "min", "max", "any", "all"):
            raise AttributeError(name)
        reduce, axes = getattr(self.values, name), tuple(range(1, self.ndim + 1))
        return lambda axis=None: Each(reduce(axes if axis is None else axes[axis]))

    def __array_ufunc__(self, ufunc: np.ufunc, _: str, *operands: Any, **__: Any) -> "Each":
        if ufunc is not np.matmul:
            return _by_element(ufunc, *operands)
        left, right = ("ij"[2 - operands[0].ndim :], "jk"[: operands[1].ndim])
        formula = f"...{left},...{right}->...{left[:-1]}{right[1:]}"
        return Each(np.einsum(formula, *(getattr(x, "values", x) for x in operands)))

    def __array_function__(self, function: Any, _: Any, operands: Any, options: Any) -> "Each":
        if function is np.diagonal:
            return Each(np.diagonal(self.values, axis1=1, axis2=2))
        if function is np.diag:
            return _by_element(np.where, np.eye(len(self), dtype=bool), self[None, :], 0)
        if function in (np.where, np.clip, np.nan_to_num, np.zeros_like, np.ones_like):
            return _by_element(function, *operands)
        return NotImplemented


def _by_element(function: Any, *operands: Any) -> Each:
    """Apply an elementwise function, broadcasting over all axes but that of the searches."""
    rank = max(getattr(x, "ndim", 0) for x in operands)
    aligned = (x.values[:, *[None] * (rank - x.ndim)] if type(x) is Each else x for x in operands)
    return Each(function(*aligned))


def _as_array(value: Any, dtype: Any = None) -> Any:
    return value if type(value) is Each else np.asarray(value, dtype)


_ARRAYS = types.SimpleNamespace(**vars(np) | {"asarray": _as_array})


class _Abreast:
    """The loops and evaluations of many searches, with a mask for those that are active."""

    def __init__(self, count: int, answer: Any, count_done: Callable[[int], Any]) -> None:
        self._answer, self._count_done = answer, count_done
        # `_within` is a stack with the mask of each loop that is under way.
        self._within, self._is_done = [np.ones(count, bool)], np.zeros(count, bool)

    def spread(self, value: Any) -> np.ndarray:
        shape = (len(self._is_done), *getattr(value, "shape", ()))
        return np.broadcast_to(getattr(value, "values", value), shape)

    def loop(self, unfinished: Callable[[Any], Any], step: Any, state: Any) -> Any:
        """Step until every search has finished. Those that finish early keep their state."""
        going, is_rounds = self._within[-1], len(self._within) == 2
        while True:
            going = going & self.spread(unfinished(state))
            if is_rounds:
                self._count_done(int(np.sum(~going & ~self._is_done)))
                self._is_done |= ~going
            if not going.any():
                return state
            self._within.append(going)
            following, mask = step(state), Each(self._within.pop())
            state = jax.tree.map(
                lambda old, new, mask=mask: _ARRAYS.where(mask, new, old).astype(old.dtype),
                state,
                following,
            )

    def _where_asked(self, function: Any, value: Any) -> list[Each]:
        """`function(rows, values)` for the active searches. The others get zeros."""
        rows, results = np.flatnonzero(self._within[-1]), []
        for part in function(rows, self.spread(value)[rows]):
            results.append(Each(np.zeros((len(self._is_done), *part.shape[1:]), part.dtype)))
            results[-1].values[rows] = part
        return results

    def eigh(self, matrix: Any) -> list[Each]:
        return self._where_asked(lambda _, own: np.linalg.eigh(np.nan_to_num(own)), matrix)

    def evaluate(self, point: Any) -> list[Each]:
        return self._where_asked(self._answer, point)


def abreast(
    procedure: Any,
    own: Any,
    answer: Callable[[np.ndarray, np.ndarray], Any],
    count_done: Callable[[int], Any] = lambda _: None,
) -> Any:
    """Run `procedure(own, engine, evaluate)` for all rows of `own` at once, and stack the results.

    The search's own arithmetic is cheap and runs for every row. The likelihood is evaluated, by
    `answer(rows, points)`, only for the rows that ask for it. `count_done` is told of a search when
    it first leaves a loop of the second level, which is the end of its first attempt.
    """
    count, first = len(jax.tree.leaves(own)[0]), np.zeros(1, int)
    if count == 1:
        # One search needs no masks, and skips what it does not use.
        alone = jax.tree.map(lambda leaf: leaf[0, ...], own)
        found = procedure(alone, HOST, lambda point: [x[0] for x in answer(first, point[None])])
        count_done(1)
        return as_one_row(found)
    run = _Abreast(count, answer, count_done)
    engine = Engine(_ARRAYS, run.loop, run.eigh, lambda point: point)
    found = procedure(jax.tree.map(Each, own), engine, run.evaluate)
    return jax.tree.map(lambda value: np.array(run.spread(value)), found)
