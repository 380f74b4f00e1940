"""One function over many members, on several devices. Batches, panels and `fit_each` all use it.

The members are laid out along three axes: turns, which run one after another; devices, under
`jax.shard_map`; and a chunk, under `jax.vmap`. One call takes a fixed number of members, and is
told how many of its turns hold any. So one compiled program serves any number of members, in a
time that follows that number.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from bellmanjax._backend import lapack
from bellmanjax._backend.accelerator import is_accelerator
from bellmanjax._backend.cpu import LANES, aligned_empty
from bellmanjax._backend.stacks import take
from bellmanjax._tracing.compiled import compiled_precisely
from bellmanjax._tracing.keys import Keyed

# The name by which a function may ask which device it runs on.
AXIS = "series"
# A call copies all its turns, however few hold members, so it stays below these sizes.
_MOST_MEMBERS, _MOST_NUMBERS = 256, 2**16


class Tiling(NamedTuple):
    """In one call, each of the `devices` takes `turns` chunks of `chunk` members."""

    devices: tuple[Any, ...]
    chunk: int
    turns: int

    @staticmethod
    def of(devices: Sequence[Any], chunk: int, size: int, most: int = _MOST_MEMBERS) -> "Tiling":
        """For members of `size` numbers, of which a call gives each device at `most` so many."""
        return Tiling(
            tuple(devices), chunk, max(min(_MOST_NUMBERS // max(size, 1), most) // chunk, 1)
        )


@functools.cache
def _mesh(devices: tuple[Any, ...]) -> Keyed:
    """It is known by its identity, so the disk cache, which is for one device, passes it over."""
    return Keyed(Mesh(np.array(devices), (AXIS,)))


@compiled_precisely
def _call(
    shared: Any, members: Any, used: Int[Array, ""], *, function: Any, options: Any, mesh: Keyed
) -> Any:
    """The first `used` turns. Members and results have the axes (turns, devices, chunk, ...)."""

    def on_device(shared: Any, members: Any, used: Array) -> Any:
        turns, _, chunk = jax.tree.leaves(members)[0].shape[:3]

        def one(member: Any) -> Any:
            return function(shared, *member, **dict(options))

        @jax.jit
        def turn(j: Any) -> Any:
            # Without vmap, a member's loops stop as soon as its own work is done.
            if chunk == 1:
                return jax.tree.map(lambda x: x[None, None], one(take(members, (j, 0, 0))))
            return jax.tree.map(lambda x: x[None], jax.vmap(one)(take(members, (j, 0))))

        def fill(j: Array, results: Any) -> Any:
            # Fused into this loop, the whole function would be one kernel, which compiles slowly.
            j = lapack.unfused(j[None].astype(np.float32))[0].astype(j.dtype)
            return jax.tree.map(lambda x, new: x.at[j].set(new), results, turn(j))

        if turns == 1:
            return jax.tree.map(lambda x: x[None], turn(0))
        room = jax.tree.map(lambda x: jnp.zeros((turns, *x.shape), x.dtype), turn.eval_shape(used))
        return lax.fori_loop(jnp.zeros_like(used), used, fill, room)

    same, own = PartitionSpec(), PartitionSpec(None, AXIS)
    specs: Any = {"in_specs": (same, own, same), "out_specs": own, "check_vma": False}
    return jax.shard_map(on_device, mesh=mesh.value, **specs)(shared, members, used)


def _is_key(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key))


def map_on_devices(
    function: Callable[..., Any],
    shared: Any,
    members: tuple[Any, ...],
    tiling: Tiling,
    part: int | None = None,
    count_done: Callable[[int], Any] = lambda _: None,
    **options: Any,
) -> Any:
    """`function(shared, *member, **options)` for each row of the pytrees in `members`.

    Results from CPUs come as NumPy arrays, and those from an accelerator stay there.

    Args:
        function: It must be the same object at each call, or it is compiled again.
        shared: A pytree that all members get.
        members: Pytrees whose leaves have a row for each member.
        tiling: How the members are laid out.
        part: Of a tuple of results, fetch only this one. The same program serves for each.
        count_done: It is called with how many more members are done.
        options: Hashable keywords for `function`.
    """
    (devices, chunk, turns), length = tiling, len(jax.tree.leaves(members)[0])
    mesh, on_cpu = _mesh(devices), not is_accelerator(devices[0])
    per_turn = len(devices) * chunk
    per_call, static = turns * per_turn, {"function": function, "options": (*options.items(),)}
    # An array that is tied to one device would keep the others from running.
    if any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(shared)):
        shared = jax.device_put(shared, NamedSharding(mesh.value, PartitionSpec()))
    members = jax.tree.map(lambda x: np.asarray(x) if on_cpu and not _is_key(x) else x, members)

    def launch(first: int) -> Any:
        # The last member is repeated to fill the last call.
        rows = np.minimum(np.arange(first, first + per_call), length - 1).reshape(turns, -1, chunk)
        own, spread = take(members, rows), NamedSharding(mesh.value, PartitionSpec(None, AXIS))
        own = jax.tree.map(lambda x: x if type(x) is np.ndarray else jax.device_put(x, spread), own)
        used: Any = np.int32(-(-min(per_call, length - first) // per_turn))
        found = _call(shared, own, used, mesh=mesh, **static)
        return found if part is None else found[part]

    def room_for(leaf: Array) -> Any:
        shape = (-(-length // per_call), *leaf.shape)
        return aligned_empty(shape, leaf.dtype) if on_cpu and not _is_key(leaf) else []

    # With every core at work, LAPACK's own threads would only get in each other's way.
    with lapack.one_thread() if on_cpu and len(devices) > 1 else contextlib.nullcontext():
        running = launch(0)
        tree: Any = jax.tree.structure(running)
        rooms = list(map(room_for, jax.tree.leaves(running)))
        for call, first in enumerate(range(0, length, per_call)):
            # The devices work on the next call while this one is stored.
            done, running = running, launch(first + per_call) if first + per_call < length else None
            for room, leaf in zip(rooms, jax.tree.leaves(done), strict=True):
                _store(room, call, leaf)
            count_done(min(per_call, length - first))
    wholes = (jnp.stack(room) if type(room) is list else room for room in rooms)
    return tree.unflatten(x.reshape(np.prod(x.shape[:4]), *x.shape[4:])[:length] for x in wholes)


def _store(room: Any, call: int, result: Array) -> None:
    """Each device's share is copied once, straight to its place."""
    if type(room) is list:
        room.append(result)
        return
    for shard in result.addressable_shards:
        room[call][shard.index] = shard.data


def map_on_all_devices(
    function: Callable[..., Any],
    shared: Any,
    *members: Any,
    among: int,
    is_heavy: bool = False,
    result_size: int = 0,
    **options: Any,
) -> Any:
    """`map_on_devices` as NumPy arrays. The members are some `among` so many, who share the code.

    On a CPU `vmap` doubles the time to compile, so only work that `is_heavy` runs in chunks.
    """
    devices = jax.local_devices()[:among]
    chunk = _MOST_MEMBERS if is_accelerator(devices[0]) else LANES if is_heavy else 1
    size = result_size + sum(leaf[:1].size for leaf in jax.tree.leaves(members))
    tiling = Tiling.of(devices, min(chunk, 1 << (among - 1).bit_length()), size)
    return jax.device_get(map_on_devices(function, shared, members, tiling, **options))
