"""One long series as blocks that run side by side, each in a lane of the vector units.

A stable filter forgets its start (the paper's Theorem 2, for the time-invariant filter). So in a
first sweep every block runs from the series' first state. In the next, each starts from the end of
the block before it. Once all blocks agree with their stored paths, the rest of those paths stands
and the loop stops. If the filter never forgets, each sweep still makes one more block exact.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Shaped

from bellmanjax._backend.accelerator import MOST_AT_ONCE, on_accelerator
from bellmanjax._backend.cpu import LANES
from bellmanjax._backend.jaxprs import without_prototypes
from bellmanjax._numerics import linalg as la

# Below this length the second sweep costs what the lanes save.
SHORTEST = 2048
# A step by moments is longer, so it gains more from the lanes.
SHORTEST_BY_MOMENTS = 768
# A user's `jit` is meant to run often. An ordinary call or a fit repays the longer compilation only
# from this length on.
SHORTEST_OTHERWISE = 2**17
# A long series is cut into stretches of at least this length, which run in turn, each as blocks.
# Their working copies stay in the cache, which is 1.25 times as fast at a million steps.
_STRETCH = 2**16
# An accelerator has lanes to spare, so its blocks are shorter than the filter's memory.
_SHORT_BLOCK = 32
# A block that runs again is compared with its last run once in so many steps.
_TESTED = 8
# The derivatives of a group of this many steps are taken at once, in the cache and in one kernel.
_GROUP = 32
# Maps a step's constants, a state and a row to the next state and the outputs.
Advance = Callable[[Any, Any, Any], tuple[Any, Any]]
Agree = Callable[[Any, Any], Bool[Array, ""]]


def in_sequence(advance: Advance, constants: Any, first: Any, rows: Any) -> tuple[Any, Any, Any]:
    """The last state, the state before each step, and the outputs."""

    def step(state: Any, row: Any) -> tuple[Any, Any]:
        following, outputs = advance(constants, state, row)
        return following, (state, outputs)

    last, (path, outputs) = lax.scan(step, first, rows)
    return last, path, outputs


def _cut(leaf: Shaped[Array, "n ..."], count: int, size: int) -> Shaped[Array, "count size ..."]:
    """Cut the rows into `count` pieces of one size. The last row is repeated to fill them."""
    extra = jnp.broadcast_to(leaf[-1:], (count * size - len(leaf), *leaf.shape[1:]))
    return jnp.concatenate([leaf, extra]).reshape(count, size, *leaf.shape[1:])


def _block_count(length: int) -> int:
    """As many blocks as leave each longer than the filter's memory, some hundreds of steps."""
    return min(2, max(1, length // (300 * LANES))) * LANES


def _in_whole_sweeps(
    step: Advance, agree: Agree, constants: Any, shifted: Any, guesses: Any, rows: Any
) -> Any:
    """An accelerator's loop, which asks the host only after each sweep whether to go on."""
    lanes = len(jax.tree.leaves(guesses)[0])

    def sweep(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        starts, _, sweeps, _ = loop
        ends, *stored = in_sequence(step, constants, starts, rows)
        all_agree = jnp.all(jax.vmap(agree)(following := shifted(ends), starts))
        return following, stored, sweeps + 1, ~all_agree & (sweeps + 1 < lanes)

    shapes = jax.eval_shape(lambda: list(in_sequence(step, constants, guesses, rows)[1:]))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    start = guesses, blank, jnp.int32(0), jnp.array(True)
    return lax.while_loop(lambda loop: loop[-1], sweep, start)[1]


def _in_lanes(
    advance: Advance, agree: Agree, constants: Any, first: Any, rows: Any, end: Any
) -> tuple[Any, Any, Any]:
    """`in_sequence`, but with the state before the row `end` in place of the last."""
    length = len(jax.tree.leaves(rows)[0])
    lanes = (
        min(length // _SHORT_BLOCK + 1, MOST_AT_ONCE) if on_accelerator() else _block_count(length)
    )
    # At least one row is added, so that the path holds the last state too.
    block = length // lanes + 1

    def folded(leaf: Array) -> Array:
        return _cut(leaf, lanes, block).swapaxes(0, 1)

    def unfolded(leaf: Array) -> Array:
        return leaf[:block].swapaxes(0, 1).reshape(lanes * block, *leaf.shape[2:])[:length]

    rows, step = jax.tree.map(folded, rows), jax.jit(jax.vmap(advance, (None, 0, 0)), inline=True)
    guesses = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (lanes, *leaf.shape)), first)

    def at(tree: Any, j: Any) -> Any:
        return jax.tree.map(lambda leaf: la.take(leaf, j), tree)

    def shifted(ends: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), first, ends)

    def turn(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        state, stored, j, sweeps, _ = loop
        earlier = at(stored[0], j)
        all_agree = la.rarely(
            (sweeps > 0) & (j % _TESTED == 0),
            lambda: jnp.all(jax.vmap(agree)(state, earlier)),
            jnp.array(False),
            is_cheap=True,
        )
        # The last turn writes to a spare row. That makes the write depend on the read above,
        # without which XLA would copy the whole path.
        place = jnp.where(all_agree, block, j)
        following, outputs = step(constants, state, at(rows, j))
        stored = jax.tree.map(
            lambda all, own: lax.dynamic_update_index_in_dim(
                all, own, place, 0, allow_negative_indices=False
            ),
            stored,
            (state, outputs),
        )
        ends = j == block - 1
        # Each block hands its end to the next. In a branch, that leaves the step vectorised.
        state = la.rarely(ends, lambda: shifted(following), following, is_cheap=True)
        j, sweeps = jnp.where(ends, 0, j + 1), sweeps + ends
        return state, stored, j, sweeps, ~all_agree & (sweeps < lanes)

    if on_accelerator():
        stored = _in_whole_sweeps(step, agree, constants, shifted, guesses, rows)
    else:
        shapes = guesses, jax.eval_shape(step, constants, guesses, at(rows, 0))[1]
        blank = jax.tree.map(lambda leaf: jnp.zeros((block + 1, *leaf.shape), leaf.dtype), shapes)
        start = guesses, blank, jnp.int32(0), jnp.int32(0), jnp.array(True)
        stored = lax.while_loop(lambda loop: loop[-1], turn, start)[1]
    last = jax.tree.map(lambda leaf: leaf[end % block, end // block], stored[0])
    return last, *jax.tree.map(unfolded, stored)


def _in_stretches(advance: Advance, agree: Agree, constants: Any, first: Any, rows: Any) -> Any:
    """`_in_lanes` on each stretch in turn. All have one size, so the last two may overlap."""
    length = len(jax.tree.leaves(rows)[0])
    count = 1 if on_accelerator() else max(length // _STRETCH, 1)
    if count == 1:
        return _in_lanes(advance, agree, constants, first, rows, length)
    size = -(-length // count)
    starts = np.minimum(size * np.arange(count), length - size)

    @functools.partial(jax.jit, inline=True)
    def stretch(state: Any, start: Array, end: Array) -> Any:
        own = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), rows)
        return _in_lanes(advance, agree, constants, state, own, end)

    def fill(loop: tuple[Any, Any], span: tuple[Array, Array]) -> tuple[Any, None]:
        state, *found = stretch(loop[0], *span)
        place = lambda all, own: lax.dynamic_update_slice_in_dim(all, own, span[0], 0)  # noqa: E731
        return (state, jax.tree.map(place, loop[1], tuple(found))), None

    spans = jnp.asarray(starts), jnp.asarray(np.diff(starts, append=length))
    shapes = stretch.eval_shape(first, spans[0][0], spans[1][0])[1:]
    blank = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape[1:]), leaf.dtype), shapes)
    last, found = lax.scan(fill, (first, blank), spans)[0]
    return last, *found


def in_blocks(advance: Advance, agree: Agree, constants: Any, first: Any, rows: Any) -> Any:
    """`in_sequence`, to within what counts as two states that `agree`."""
    run: Any = jax.custom_batching.custom_vmap(lambda *x: _in_stretches(advance, agree, *x))

    @run.def_vmap
    @without_prototypes()
    def in_batch(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        # The members of a batch fill the lanes by themselves.
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        found = jax.vmap(lambda *x: in_sequence(advance, *x), axes, axis_size=size)(*arguments)
        return found, jax.tree.map(lambda _: True, found)

    return run(constants, first, rows)


def linear_in_lanes(change: Callable[..., Any], d_start: Any, items: Any) -> tuple[Any, Any]:
    """The recursion of `_path_change` in `loop.py`, for a state whose leaves are single numbers.

    `change(point, d_state, d_row)` is linear, and gives (A d_state + u, C d_state + v). Hence

        (u, v) = change(point, 0, d_row),    column j of (A, C) = change(point, e_j).

    These depend on the stored path alone, so `vmap` takes them for a group of steps in the lanes.
    Only d_state ← A d_state + u runs in sequence, and the gradient of a long scalar series is 1.7
    times as fast. It returns the last d_state, and each step's d_state and C d_state + v.
    """
    length, (leaves, tree) = len(jax.tree.leaves(items)[0]), jax.tree.flatten(d_start)
    count, eye = -(-length // _GROUP), np.eye(len(leaves))
    units = [
        jnp.asarray(row, x.dtype).reshape(-1, *x.shape) for row, x in zip(eye, leaves, strict=True)
    ]

    def affine(d_state: Any, u: Any, columns: Any) -> Any:
        for j, weight in enumerate(jax.tree.leaves(d_state)):
            u = jax.tree.map(lambda a, b, j=j, w=weight: a + w.reshape(()) * b[j], u, columns)
        return u

    def group(d_state: Any, item: Any) -> tuple[Any, Any]:
        (points, d_rows), is_real = item
        u, v = jax.vmap(lambda point, d_row: change(point, None, d_row))(points, d_rows)
        by_state = jax.vmap(jax.vmap(change, (0, None)), (None, 0), 1)
        A, C = by_state(points, jax.tree.unflatten(tree, units))

        def advance(d_state: Any, own: Any) -> tuple[Any, Any]:
            return la.select(own[0], affine(d_state, *own[1:]), d_state), d_state

        d_state, d_path = lax.scan(advance, d_state, (is_real, u, A))
        return d_state, (d_path, jax.vmap(affine)(d_path, v, C))

    groups = jax.tree.map(lambda leaf: _cut(leaf, count, _GROUP), items)
    is_real = jnp.arange(count * _GROUP).reshape(count, -1) < length
    step = jax.checkpoint(group, prevent_cse=False)
    d_last, found = lax.scan(step, d_start, (groups, is_real))
    return d_last, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:length], found)
