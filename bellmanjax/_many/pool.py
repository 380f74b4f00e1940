"""Many searches, each at its own pace. One that ends gives its place to the next."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bellmanjax._estimation.resumable import IS_DONE, Paused, go_on, outline
from bellmanjax._many.lanes import in_lanes, take

_MOST_NUMBERS = 2**21


def _unpacked(numbers: Any, like: Any) -> Any:
    """A search travels as one vector, since each array costs a call more than its contents do."""
    tree: Any
    leaves, tree = jax.tree.flatten(like)
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves])
    return tree.unflatten(
        numbers[..., end - leaf.size : end]
        .reshape(numbers.shape[:-1] + leaf.shape)
        .astype(leaf.dtype)
        for end, leaf in zip(ends, leaves, strict=True)
    )


@functools.lru_cache(maxsize=32)
def _outline(procedure: Any, sizes: tuple[int, int], tree: Any, shapes: Any, dtype: Any) -> Paused:
    def of(own: Any) -> Paused:
        paused = outline(functools.partial(procedure, own), *(jnp.zeros(k) for k in sizes))
        return jax.tree.map(jnp.zeros_like, paused)

    return jax.eval_shape(of, tree.unflatten(jax.ShapeDtypeStruct(*pair) for pair in shapes))


def _go_on(_: None, memory: Array, answer: Array, own: Any, *, key: Any) -> Float[Array, " size"]:
    paused = go_on(functools.partial(key[0], own), _unpacked(memory, _outline(*key)), answer)
    return jnp.concatenate([leaf.ravel().astype(memory.dtype) for leaf in jax.tree.leaves(paused)])


def run_each(
    procedure: Any,
    own: Any,
    answer: Callable[[np.ndarray, np.ndarray], np.ndarray] | None,
    sizes: tuple[int, int],
    count_done: Callable[[int], Any] = lambda _: None,
    is_heavy: bool = False,
) -> Any:
    """`procedure(own, engine, evaluate)` for each row of `own`. Equal procedures share code.

    `answer(rows, points)` evaluates; without it the call only compiles. `sizes` are those of a
    point and of an answer.
    """
    tree: Any
    (leaves, tree), dtype = jax.tree.flatten(own), jnp.result_type(float)
    shapes = tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)
    like = _outline(*(key := (procedure, sizes, tree, shapes, dtype)))
    size, kept = (sum(leaf.size for leaf in jax.tree.leaves(x)) for x in (like, like.result))
    results, places = np.zeros((len(leaves[0]), kept), dtype), max(_MOST_NUMBERS // size, 64)
    rows, waiting = np.arange(0), np.arange(len(results))
    memory, answers = (np.zeros((0, width), dtype) for width in (size, sizes[1]))
    while len(rows) or len(waiting):
        new, waiting = np.split(waiting, [places - len(rows)])
        if len(new):
            rows = np.append(rows, new)
            memory, answers = (np.pad(x, ((0, len(new)), (0, 0))) for x in (memory, answers))
        memory = in_lanes(
            _go_on, None, memory, answers, take(own, rows), key=key, is_heavy=is_heavy
        )
        if answer is None:
            break
        is_done = memory[:, 0] == IS_DONE
        results[rows[is_done]] = memory[is_done, size - kept :]
        count_done(int(is_done.sum()))
        rows, memory = rows[~is_done], memory[~is_done]
        answers = answer(rows, memory[:, 1 : 1 + sizes[0]]) if len(rows) else answers[:0]
    return _unpacked(results, like.result)
