"""A panel's gradient as a sum over devices and processes, each of which takes some series."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float

from bellmanjax._backend import lapack
from bellmanjax._estimation.likelihood import Evaluation, Likelihood, Notes
from bellmanjax._filtering.gaussian import GaussianFilter
from bellmanjax._model.callback import replaced
from bellmanjax._step.status import Status
from bellmanjax._tracing.compiled import compiled

_ALL, _SERIES = PartitionSpec(), PartitionSpec("series")


@compiled
def _shares(
    shared: Likelihood,
    own: tuple[Any, Bool[Array, " series"], Float[Array, " devices"]],
    free: Float[Array, " k"],
    *,
    filter: GaussianFilter,
    mesh: Mesh,
) -> Any:
    """`own` has the series, which of them count, and each device's weight for the prior."""

    def on_device(shared: Likelihood, own: Any, free: Array) -> Any:
        found = replaced(shared, series=own[0]).evaluate(free, own[1], own[2][0], filter=filter)[0]
        return jax.tree.map(lambda x: x[None], found)

    specs = (_ALL, _SERIES, _ALL)
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=_SERIES, check_vma=False)
    return spread(shared, own, free)


def is_worth_sharding(likelihood: Likelihood, across_processes: bool) -> bool:
    has_several = min(len(likelihood.series.y), jax.local_device_count()) > 1
    is_free = jax.sharding.get_abstract_mesh().empty
    return likelihood.setup.panel and (across_processes or (has_several and is_free))


@contextlib.contextmanager
def sharded_gradient(
    likelihood: Likelihood, across_processes: bool
) -> Iterator[Callable[[Array, GaussianFilter], Evaluation]]:
    """`evaluate` for an ordinary call. Every process gets the same sum, and so the same fit."""
    count, here = len(likelihood.series.y), jax.process_index()
    processes = range(jax.process_count()) if across_processes else [here]
    most = min(len(jax.local_devices(process)) for process in processes)
    devices = jax.local_devices()[: min(most, -(-count // len(processes)))]
    shards, mesh = len(devices) * len(processes), Mesh(np.array(devices), ("series",))
    # The last shards are filled up with the last series, which does not count again.
    rows = np.arange(-(-count // shards) * shards).reshape(len(processes), -1)
    rows = rows[processes.index(here)]
    series = jax.tree.map(lambda x: np.asarray(x)[np.minimum(rows, count - 1)], likelihood.series)
    weights = np.full(len(devices), 1 / shards)
    own = jax.device_put((series, rows < count, weights), NamedSharding(mesh, _SERIES))
    shared = jax.device_put(replaced(likelihood, series=None), NamedSharding(mesh, _ALL))

    def evaluate(free: Any, filter: GaussianFilter) -> Evaluation:
        free = np.asarray(free)
        found = jax.device_get(_shares(shared, own, free, filter=filter, mesh=mesh))
        if across_processes:
            found = multihost_utils.process_allgather(found, tiled=True)
        values, gradients, each = found[0], found[1], Notes.of(found[2])
        first, steps = (
            np.argmax(each.code >= Status.UNDEFINED),
            series.y[: len(rows) // len(devices)],
        )
        totals = each.narrow.any(), each.counted.sum(), each.certified.all(), each.flagged.sum()
        place = each.place[first] + first * math.prod(steps.shape[:2])
        notes = Notes(*totals, each.code[first], place)
        return Evaluation(values.sum(), gradients.sum(0), notes.packed(values))

    with lapack.one_thread() if devices[0].platform == "cpu" else contextlib.nullcontext():
        yield evaluate
