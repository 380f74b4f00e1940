"""`jax.vmap` in chunks and across devices."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array
from tqdm.auto import tqdm

from bellmanjax._backend import lapack
from bellmanjax._backend.accelerator import is_accelerator
from bellmanjax._backend.cpu import ALIGNMENT, LANES, in_whole_lanes
from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._backend.shards import spans_processes
from bellmanjax._data.arrays import as_numbers
from bellmanjax._model.callback import example, whole_number
from bellmanjax._tracing.compiled import compiled
from bellmanjax._tracing.traced import Traced, trace

_LEAST_PER_CALL = 4
# A call costs about as much as to work out so many bytes of a scalar filter's path.
_CALL_BYTES = 2**17
_CPU_CHUNK, _ACCELERATOR_CHUNK, _ACCELERATOR_BYTES = 56, 1024, 2**30
_SERIES = PartitionSpec("series")


@compiled
def _run_block(work: Traced, block: Any, *, chunk: int, mesh: Mesh | None) -> Any:
    """Run a block whose length is a multiple of `chunk` times the number of devices."""

    def on_device(work: Traced, share: Any) -> Any:
        if chunk == 1:
            # Without vmap, each member's loops stop as soon as its own work is done.
            return lax.map(work.__call__, share)
        chunks = jax.tree.map(lambda x: x.reshape(len(x) // chunk, chunk, *x.shape[1:]), share)
        results = lax.map(jax.vmap(work.__call__), chunks)
        return jax.tree.map(lambda x: x.reshape(len(x) * chunk, *x.shape[2:]), results)

    if mesh is None or mesh.size == 1:
        return on_device(work, block)
    specs = (PartitionSpec(), _SERIES)
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=_SERIES, check_vma=False)
    return spread(work, block)


def _length(members: Any) -> int:
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(members)}
    if len(lengths) != 1 or () in lengths:
        found = ", ".join(str(leaf.shape) for leaf in jax.tree.leaves(members)) or "none"
        raise ValueError(
            "batch needs arguments that share a leading axis, but their "
            f"shapes are: {found}. Close over what all members share, or give it in_axes=None."
        )
    return int(lengths.pop()[0])


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or (type(leaf) is np.ndarray and leaf.dtype.kind == "c")


def _read_argument(value: Any) -> Any:
    """A list of rows is an array. Anything else is a pytree of arrays, as for `jax.vmap`."""
    if not isinstance(value, list):
        return jax.tree.map(lambda x: x if _is_array(x) else as_numbers(x, "argument"), value)
    if any(getattr(leaf, "ndim", 0) for leaf in jax.tree.leaves(value)):
        raise TypeError(
            "batch cannot tell what a list of arrays holds. If each is one series, stack them with "
            "np.stack, after padding the short ones with NaN. To map over each, pass a tuple."
        )
    return as_numbers(value, "argument")


class _Plan(NamedTuple):
    """A call runs `per_call` chunks on each of `devices` devices."""

    chunk: int
    per_call: int
    devices: int


def _plan(work: Traced, length: int, chunk: int, devices: list[Any], is_traced: bool) -> _Plan:
    """Even out the chunks, so that little is padding."""
    count, on_cpu = 1 if is_traced else min(len(devices), length), not is_accelerator(devices[0])
    size = max(sum(leaf.size * leaf.dtype.itemsize for leaf in work.shapes), 1)
    if chunk == _CPU_CHUNK and not on_cpu:
        chunk = max(chunk, min(_ACCELERATOR_CHUNK, _ACCELERATOR_BYTES // size))
    share = -(-length // count)
    even = -(-share // -(-share // chunk))
    if on_cpu and even > LANES:
        choices = [min(chunk, in_whole_lanes(k)) for k in range(even, LANES, -1)]
        even = min(choices, key=lambda lanes: -(-share // lanes) * (lanes + _CALL_BYTES / size))
    chunks = -(-share // even)
    per_call = min(chunks, -(-_LEAST_PER_CALL // even))
    if on_cpu and even > LANES:
        # Chunks that were cut down to save padding share their calls.
        per_call = max(k for k in range(1, (chunk + LANES) // even + 1) if chunks % k == 0)
    return _Plan(even, chunks if is_traced else per_call, count)


@functools.lru_cache(maxsize=128)
def _plans(*identity: Any) -> list[_Plan]:
    """Those that this work is compiled for."""
    return []


def _run(work: Traced, members: Any, chunk: int, devices: list[Any], progress: bool) -> Any:
    length, on_cpu = _length(members), not is_accelerator(devices[0])
    # Under another transformation the caller's arrays decide which devices compute.
    traced = is_staged(work, members)
    plan = _plan(work, length, chunk, devices, traced)
    if not traced:
        # A compiled plan serves any number of members, unless it leaves lanes or devices idle.
        known = _plans(jax.tree.structure((work, members)), chunk, *devices)
        suits = [
            p for p in known if p.chunk >= min(plan.chunk, LANES) and p.devices >= plan.devices
        ]
        known += [] if suits else [plan]
        plan = suits[0] if suits else plan
    chunk, block = plan.chunk, math.prod(plan)
    mesh = Mesh(np.array(devices[: plan.devices]), ("series",))

    def rows(leaf: Any, first: int) -> Any:
        if first + block <= length:
            return leaf[first : first + block]
        return leaf[np.minimum(np.arange(first, first + block), length - 1)]

    if traced:
        padded = jax.tree.map(lambda leaf: rows(leaf, 0), members)
        return jax.tree.map(lambda x: x[:length], _run_block(work, padded, chunk=chunk, mesh=None))

    if on_cpu:
        members = jax.tree.map(lambda x: x if _is_key(x) else np.asarray(x), members)
    work = jax.device_put(work, NamedSharding(mesh, PartitionSpec()))

    def launch(first: int) -> Any:
        inputs = jax.tree.map(functools.partial(rows, first=first), members)
        inputs = jax.device_put(inputs, NamedSharding(mesh, _SERIES))
        return _run_block(work, inputs, chunk=chunk, mesh=mesh)

    def parts(bar: tqdm) -> Iterator[tuple[int, Any]]:
        running = launch(0)
        for first in range(0, length, block):
            # The devices work on the next block while this one is stored.
            part, running = running, launch(first + block) if first + block < length else None
            yield first, jax.block_until_ready(part) if progress else part
            bar.update(min(block, length - first))

    threads = lapack.one_thread() if on_cpu and mesh.size > 1 else contextlib.nullcontext()
    with threads, tqdm(total=length, disable=not progress, unit=" series") as bar:
        if on_cpu:
            return _joined_on_host(parts(bar), length)
        blocks = (part for _, part in parts(bar))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:length], *blocks)


def _joined_on_host(parts: Iterator[tuple[int, Any]], length: int) -> Any:
    """Each block is copied once, and then freed."""
    results = None
    for first, part in parts:
        data = jax.tree.map(lambda x: jax.random.key_data(x) if _is_key(x) else x, part)
        if results is None:
            results = jax.tree.map(functools.partial(_host_buffer, length=length), data)
        jax.tree.map(functools.partial(_store, first=first), results, data)

    def finish(buffer: np.ndarray, like: Array) -> Array:
        if _is_key(like):
            return jax.random.wrap_key_data(jnp.asarray(buffer), impl=jax.random.key_impl(like))
        return jax.device_put(buffer)

    return jax.tree.map(finish, results, part)


def _is_key(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key))


def _host_buffer(like: Array, length: int) -> np.ndarray:
    """Room for all members' results, aligned so that the CPU backend adopts it without a copy."""
    size = length * (like.size // len(like)) * like.dtype.itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + size].view(like.dtype).reshape(length, *like.shape[1:])


def _store(buffer: np.ndarray, part: Array, first: int) -> None:
    for shard in part.addressable_shards:
        rows = buffer[first + (shard.index[0].start or 0) :][: len(shard.data)]
        rows[:] = np.asarray(shard.data)[: len(rows)]


def _run_own_shards(run: Callable[[Any], Any], members: Any) -> Any:
    """For arrays that span processes: each runs the rows it holds, and none talks to another."""
    leaves = jax.tree.leaves(members)
    sharding, length = getattr(leaves[0], "sharding", None), _length(members)
    by_rows = isinstance(sharding, NamedSharding) and not any(sharding.spec[1:])
    if not by_rows or any(getattr(leaf, "sharding", None) != sharding for leaf in leaves):
        raise ValueError(
            "Across processes, every argument must be sharded alike, by its first axis."
        )

    def own_rows(leaf: Array) -> np.ndarray:
        shards = {shard.index[0].start or 0: shard.data for shard in leaf.addressable_shards}
        return np.concatenate([shards[first] for first in sorted(shards)])

    def assemble(leaf: Array) -> Array:
        assert isinstance(sharding, NamedSharding)
        rows = NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[:1]))
        shape = (length, *leaf.shape[1:])
        return jax.make_array_from_process_local_data(rows, np.asarray(leaf), shape)

    return jax.tree.map(assemble, run(jax.tree.map(own_rows, members)))


def _trace_member(one: Callable[[Any], Any], members: Any) -> Traced | None:
    """The work for one member, or None where only `jax.vmap` will do."""
    if not _length(members) or not jax.sharding.get_abstract_mesh().empty:
        return None
    try:
        member = jax.tree.map(lambda x: example(x.shape[1:], x.dtype), members)
        return trace(one, member, axes=[("series", jax.local_device_count())])
    except (TypeError, IndexError):
        # Unlike compiled code, vmap lets Python look at the values that all members share.
        return None


def _separate(in_axes: Any, arguments: tuple[Any, ...]) -> tuple[list[Any], Callable[[Any], Any]]:
    """The mapped parts, with the batch axis first, and the way back to one member's arguments."""
    prefix = tuple(in_axes) if isinstance(in_axes, tuple | list) else (in_axes,) * len(arguments)
    tree: Any
    axes, tree = jax.tree.flatten(prefix, is_leaf=lambda axis: axis is None)
    try:
        parts = tree.flatten_up_to(arguments)
        axes = [axis if axis is None else operator.index(axis) for axis in axes]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"in_axes needs an axis or None for each of the {len(arguments)} arguments, or for "
            f"each of their parts, but is {in_axes!r:.60}."
        ) from error

    def leading(part: Any, axis: int) -> Any:
        move = lambda x: (jnp if isinstance(x, jax.Array) else np).moveaxis(x, axis, 0)  # noqa: E731
        return jax.tree.map(move, _read_argument(part)) if axis else _read_argument(part)

    def joined(own: list[Any]) -> Any:
        triples = zip(axes, parts, own, strict=True)
        return tree.unflatten([part if axis is None else mine for axis, part, mine in triples])

    pairs = zip(parts, axes, strict=True)
    return [None if axis is None else leading(part, axis) for part, axis in pairs], joined


def batch(
    fn: Callable[..., Any],
    in_axes: Any = 0,
    *,
    chunk: int = 56,
    devices: list[Any] | None = None,
    progress: bool = False,
) -> Callable[..., Any]:
    """Like `jax.vmap(fn)`, but compiled, in chunks that bound the memory, and on all devices.

    Inside `jit`, `grad` or another batch it keeps to one device. Inside a mesh it is `jax.vmap`.
    Under `jax.distributed`, each process works on the rows it holds: pass either its own series or
    a global array that is sharded by its first axis.

    Args:
        fn: A function of one member of the batch, such as one that calls a verb.
        in_axes: As for `jax.vmap`: for each positional argument or part of one, the axis to map
            over, or `None` to share it.
        chunk: The most members that one device works on at once. Lower it for large states. The
            default suits a CPU; left at that, an accelerator takes up to 1,024.
        devices: The devices to use. By default all of this process's.
        progress: Whether to show a progress bar.
    """
    chunk = whole_number(chunk, "chunk", 1)

    @functools.wraps(fn)
    def batched(*arguments: Any, **keywords: Any) -> Any:
        own, joined = _separate(in_axes, arguments)
        members = (own, {name: _read_argument(value) for name, value in keywords.items()})
        trees = []

        def one(member: tuple[list[Any], dict[str, Any]]) -> list[Any]:
            leaves, tree = jax.tree.flatten(fn(*joined(member[0]), **member[1]))
            trees.append(tree)
            return leaves

        work = _trace_member(one, members)

        def run(members: Any) -> Any:
            if work is None:
                return jax.vmap(one)(members)
            return _run(work, members, chunk, list(devices or jax.local_devices()), progress)

        spans = work is not None and spans_processes(members)
        results = _run_own_shards(run, members) if spans else run(members)
        return jax.tree.unflatten(trees[-1], results)

    return batched
