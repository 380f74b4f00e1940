"""One compiled program for any number of members, whose time follows that number."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from bellmanjax._backend import lapack
from bellmanjax._backend.accelerator import is_accelerator
from bellmanjax._backend.cpu import LANES
from bellmanjax._estimation.stacks import stacked, take
from bellmanjax._tracing.compiled import compiled_precisely
from bellmanjax._tracing.keys import Keyed

# A call copies its whole block, however few members it holds, so blocks stay small.
_MOST_MEMBERS, _MOST_NUMBERS, _ACCELERATOR_LANES = 256, 2**16, 256


@compiled_precisely
def _run(shared: Any, block: Any, count: Array, *, function: Any, options: Any, mesh: Keyed) -> Any:
    """The first `count` chunks of a block, whose axes are chunks, devices and lanes."""

    def on_device(shared: Any, block: Any, count: Array) -> Any:
        one = lambda own: function(shared, *own, **dict(options))  # noqa: E731
        chunks, _, lanes = jax.tree.leaves(block)[0].shape[:3]
        work, rest = (jax.jit(one), (0, 0)) if lanes == 1 else (jax.jit(jax.vmap(one)), (0,))
        shapes, lead = work.eval_shape(take(block, (0, *rest))), (chunks, *[1] * len(rest))
        room = jax.tree.map(lambda x: jnp.zeros((*lead, *x.shape), x.dtype), shapes)

        def fill(j: Array, room: Any) -> Any:
            found = work(take(block, (j, *rest)))
            return jax.tree.map(lambda x, new: x.at[j, *rest].set(new), room, found)

        return lax.fori_loop(0, count, fill, room)

    if mesh.value.size == 1:
        return on_device(shared, block, count)
    same, own = PartitionSpec(), PartitionSpec(None, "series")
    specs: Any = {"in_specs": (same, own, same), "out_specs": own, "check_vma": False}
    return jax.shard_map(on_device, mesh=mesh.value, **specs)(shared, block, count)


_MESHES: dict[Any, Keyed] = {}


def in_lanes(
    function: Callable[..., Any],
    shared: Any,
    *members: Any,
    is_heavy: bool = False,
    part: Any = slice(None),
    **options: Any,
) -> Any:
    """`function(shared, *member, **options)` for each member, on all devices, as NumPy arrays.

    `function` must be the same object at each call. On a CPU, lanes take twice as long to compile,
    so only work that `is_heavy` gets several. Of a tuple of results, a `part` may be fetched.
    """
    leaves, devices = jax.tree.leaves(members), tuple(jax.local_devices())
    # Known by its identity alone, which keeps the program from the store for one device.
    mesh = _MESHES.setdefault(devices, Keyed(Mesh(np.array(devices), ("series",))))
    lanes = _ACCELERATOR_LANES if is_accelerator(devices[0]) else LANES if is_heavy else 1
    length, size = len(leaves[0]), sum(leaf[:1].size for leaf in leaves)
    chunks = max(min(_MOST_NUMBERS // max(size, 1), _MOST_MEMBERS) // lanes, 1)
    stride = len(devices) * lanes
    block, fixed = chunks * stride, {"function": function, "options": (*options.items(),)}

    def launch(first: int) -> Any:
        rows = np.minimum(np.arange(first, first + block), length - 1).reshape(chunks, -1, lanes)
        count: Any = np.int32(-(-min(block, length - first) // stride))
        found = _run(shared, take(members, rows), count, mesh=mesh, **fixed)
        return found[part] if type(found) is tuple else found

    def fetch(leaf: Array, first: int) -> np.ndarray:
        return np.asarray(leaf).reshape(block, *leaf.shape[3:])[: length - first]

    parts, running = [], launch(0)
    with lapack.one_thread():
        for first in range(0, length, block):
            # The devices work on the next block while this one is fetched.
            done, running = running, launch(first + block) if first + block < length else None
            parts.append(jax.tree.map(functools.partial(fetch, first=first), done))
    return stacked(parts, np.concatenate)
