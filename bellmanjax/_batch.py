"""`jax.vmap` in chunks and across devices."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array
from tqdm.auto import tqdm

from bellmanjax._backend.accelerator import MOST_AT_ONCE, is_accelerator
from bellmanjax._backend.cpu import LANES, even_chunk
from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._backend.memory import available_bytes
from bellmanjax._backend.shards import spans_processes
from bellmanjax._backend.stacks import take
from bellmanjax._data.arrays import as_numbers
from bellmanjax._model.callback import example, whole_number
from bellmanjax._tracing.compiled import compiled
from bellmanjax._tracing.devices import AXIS, Tiling, map_on_devices
from bellmanjax._tracing.traced import Traced, trace

_CPU_CHUNK = 56
# An allowance for the working copies of each number that a member takes or gives.
_BYTES_A_NUMBER = 128
# With a progress bar, a device takes so few members in one call, or else one chunk.
_WATCHED = 4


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


@compiled
def _in_chunks(work: Traced, members: Any, *, chunk: int) -> Any:
    """On one device. The last member is repeated, since a shorter chunk would be compiled apart."""
    length = _length(members)
    if length % chunk:
        members = take(members, np.minimum(np.arange(-(-length // chunk) * chunk), length - 1))
    results = lax.map(work.__call__, members, batch_size=chunk if chunk > 1 else None)
    return take(results, slice(length))


@functools.lru_cache(maxsize=128)
def _tilings(*identity: Any) -> list[Tiling]:
    """Those that this work has been compiled for."""
    return []


def _run(work: Traced, members: Any, chunk: int, devices: list[Any], progress: bool) -> Any:
    length, size = _length(members), sum(leaf.size for leaf in work.shapes)
    if chunk == _CPU_CHUNK and is_accelerator(devices[0]):
        own = _BYTES_A_NUMBER * (size + sum(x.size for x in jax.tree.leaves(members)) // length)
        chunk = max(chunk, int(min(MOST_AT_ONCE, available_bytes() // max(own, 1))))
    # Under another transformation the caller's arrays decide which devices compute.
    if is_staged(work, members):
        return _in_chunks(work, members, chunk=even_chunk(length, chunk))
    known = _tilings(jax.tree.structure((work, members)), chunk, progress, *devices)
    devices = devices[:length]
    even = even_chunk(-(-length // len(devices)), chunk)
    size += sum(leaf.size // length for leaf in jax.tree.leaves(members))
    tiling = Tiling.of(devices, even, size, *[_WATCHED] * progress)
    # A compiled tiling serves any number of members, unless it leaves lanes or devices idle.
    suits = [t for t in known if t.chunk >= min(even, LANES) and len(t.devices) >= len(devices)]
    known += [] if suits else [tiling]
    tiling = suits[0] if suits else tiling
    with tqdm(total=length, disable=not progress, unit=" series") as bar:
        found = map_on_devices(Traced.__call__, work, (members,), tiling, count_done=bar.update)
    return jax.device_put(found)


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
        return trace(one, member, axes=[(AXIS, jax.local_device_count())])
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
