"""Compiles each kind of work for an H100, with no GPU, and counts its kernels. Nothing is run.

It needs XLA's CUDA plugin and NVIDIA's assembler on the path, which `make h100` arranges.
"""

import functools
import os
import re
import time
from collections.abc import Callable
from importlib import resources
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies
from jax.scipy import stats

import bellmanjax as bj
from bellmanjax.components import Level, Seasonal, Structural
from benchmarks import pendulum, report, tracking

# NVIDIA's figures for the card, in XLA's format.
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": 79 * 2**30,
}
_NO_KERNEL = "parameter constant tuple get-tuple-element bitcast opt-barrier after-all"
_PAPER = bj.Method(order=1)


@functools.cache
def _card() -> Any:
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = os.environ["BELLMANJAX_ACCELERATOR"] = "1"
    cuda = resources.files("nvidia") / "cu13"
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={cuda} --xla_gpu_autotune_level=0"
    jax.config.update("jax_platforms", "cpu")
    bj.configure(devices=1)
    jax.devices()
    figures = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    text = 'platform_name: "CUDA" device_description_str: "NVIDIA H100" dnn_version_info {major: 9}'
    text += f" gpu_device_info {{cuda_compute_capability {{major: 9}} {figures}}}"
    return topologies.get_topology_desc("", "cuda", target_config=text, topology="1x1x1").devices[0]


class Launches(NamedTuple):
    kernels: float
    waits: float


def _launches(programs: dict[str, str], name: str) -> np.ndarray:
    """Along the cheapest branches, with one turn of each loop whose length is open."""
    total, within = np.zeros(2), functools.partial(_launches, programs)
    for kind, rest in re.findall(r" = .*? ([a-z][\w-]*)\((.*)", programs[name]):
        called = re.findall(
            r"(?:body|to_apply|_computations?)=\{?((?:%[\w.-]+(?:, (?=%))?)+)", rest
        )
        parts = ", ".join(called).split(", ")
        if kind == "while":
            turns = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
            total += (
                within(parts[0]) * int(turns[1]) if turns else within(parts[0]) + np.array([1, 2])
            )
        elif kind == "conditional":
            total += min(map(within, parts), key=tuple) + np.array([0, 1])
        elif kind == "call":
            total += within(parts[0])
        else:
            total[0] += kind not in _NO_KERNEL.split()
    return total


def launches(work: Callable[[Any], Any], shape: tuple[int, ...]) -> Launches:
    """The kernels, and the waits for the host, of `work` on a y of this shape under `jit`."""
    sharding = jax.NamedSharding(jax.sharding.Mesh([_card()], "card"), jax.P())
    text = jax.jit(work).lower(jax.ShapeDtypeStruct(shape, float, sharding=sharding)).compile()
    found = re.findall(r"^(ENTRY )?(%[\w.-]+) .*?\{$(.*?)^\}", text.as_text(), re.M | re.S)
    return Launches(*_launches({entry or name: body for entry, name, body in found}, "ENTRY "))


def counts(phi: Any = 0.9) -> bj.Model:
    return bj.Model(bj.families.Poisson(), bj.LinearGaussian(phi, 0.1))


def _cloud(p: Any = 0.1) -> bj.Model:
    return bj.models.Cloud(150)(p, 0.4, 0.0, 0.4, 0.8, 5.0)


def _seasons(family: Any = bj.families.Poisson, **noise: float) -> bj.Model:
    build = Structural(Level() + Seasonal(7), family)
    return build(sigma_level=0.1, sigma_seasonal=0.01, **noise)


def _heavy_shocks() -> bj.Model:
    log_trans = lambda a, a_prev: stats.t.logpdf(a, 4, jnp.sin(a_prev), 0.3)  # noqa: E731
    return bj.Model(bj.families.Poisson(), log_trans, bj.Gaussian(0.0, 1.0))


def _regimes() -> bj.Model:
    return bj.Switching(counts, bj.MarkovChain([[0.9, 0.1], [0.2, 0.8]], values=[0.5, 0.9]))


def _filtered(build: Callable[[], bj.Model], method: Any = None) -> Callable[[Any], Any]:
    return lambda y: bj.filter(build(), y, method=method).filtered.mean


def _smoothed(build: Callable[[], bj.Model]) -> Callable[[Any], Any]:
    return lambda y: bj.smooth(build(), y).smoothed.mean


def _gradient(build: Callable[[Any], bj.Model]) -> Callable[[Any], Any]:
    return lambda y: jax.grad(lambda p: bj.log_likelihood(build(p), y))(0.1)


def _particles(verb: Any) -> Callable[[Any], Any]:
    return lambda y: verb(counts(), y, jax.random.key(0), particles=1024).log_likelihood


# Each kind of work, with the shape of its y and its number of steps.
WORK: dict[str, tuple[Callable[[Any], Any], tuple[int, ...], int]] = {
    "counts": (_filtered(counts), (500,), 500),
    "counts, order 1": (_filtered(counts, _PAPER), (500,), 500),
    "a batch": (lambda y: bj.batch(lambda y: bj.log_likelihood(counts(), y))(y), (65536, 500), 500),
    "a long series": (_filtered(counts), (10**6,), 10**6),
    "the cloud, order 1": (_filtered(_cloud, _PAPER), (500, 150), 500),
    "the cloud": (_smoothed(_cloud), (80, 150), 80),
    "seasonal counts": (lambda y: bj.log_likelihood(_seasons(), y), (500,), 500),
    "seasonal counts, smoothed": (_smoothed(_seasons), (500,), 500),
    "Gaussian seasons": (_smoothed(lambda: _seasons(bj.families.Normal, sigma=1.0)), (500,), 500),
    "the pendulum": (_smoothed(lambda: pendulum.MODEL), (500,), 500),
    "heavy-tailed shocks": (_smoothed(_heavy_shocks), (500,), 500),
    "range and bearing": (_smoothed(lambda: tracking.MODEL), (500, 2), 500),
    "regimes": (_smoothed(_regimes), (500,), 500),
    "a gradient": (_gradient(counts), (500,), 500),
    "the cloud's gradient": (_gradient(_cloud), (80, 150), 80),
    "a fit": (lambda y: bj.fit(counts, y, {"phi": bj.Bounded(0.5, -1, 1)}).params, (500,), 500),
    "residuals": (lambda y: bj.residuals(counts(), y).values, (500,), 500),
    "the particle filter": (_particles(bj.particle_filter), (500,), 500),
    "the particle smoother": (_particles(bj.particle_smoother), (500,), 500),
}


def main() -> None:
    parser, rows = report.parser(__doc__), []
    parser.add_argument("names", nargs="*", default=list(WORK))
    for name in parser.parse_args().names:
        (work, shape, steps), start = WORK[name], time.perf_counter()
        kernels, waits = launches(work, shape)
        seconds = report.duration(time.perf_counter() - start)
        rows.append([name, f"{kernels / steps:.3g}", f"{waits:.0f}", seconds])
        print(*rows[-1], sep="; ", flush=True)
    header = ["Work", "Kernels a step", "Waits in all", "Time to compile"]
    report.table(f"Compiled for an H100 by jax {jax.__version__}", header, rows)


if __name__ == "__main__":
    main()
