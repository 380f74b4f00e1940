"""Large work on whichever backend JAX finds, beside an extended Kalman filter and the CPU.

It needs only the package's own dependencies, and takes dynamax's filter if that is installed. On a
GPU it also runs itself on the CPU, in another process, and fails unless the results agree.
"""

import functools
import importlib.util
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import bellmanjax as bj
from benchmarks import report
from benchmarks.speed import peers, plain
from benchmarks.speed.plain import Counts

_HAS_DYNAMAX = importlib.util.find_spec("dynamax") is not None
_SCALAR = Counts(np.eye(1), 0.98 * np.eye(1), 0.0225 * np.eye(1), np.zeros(1))


class Work(NamedTuple):
    """Ours and the rival each map `y` to a number. Ours must be the same on any device."""

    name: str
    ours: Callable[[Any], Any]
    rival: Callable[[Any], Any]
    y: np.ndarray
    tolerance: float = 1e-6


def _extended(system: Counts, y: Any) -> Any:
    """The extended Kalman filter's log likelihood, for counts that see each state."""
    if not _HAS_DYNAMAX:
        return plain.extended_kalman(system, y)[1]
    _, T, Q, c = system
    return peers.load_dynamax()(T, Q, c, c, T @ T.T + Q, y)[2]


def _clouds(size: int) -> Iterator[Work]:
    def cloud(p: Any) -> bj.Model:
        return bj.models.Cloud(size)(p, 0.4, 0.0, 0.4, 0.8, 5.0)

    def ours(p: Any, y: Any) -> Any:
        return bj.log_likelihood(cloud(p), y)

    def rival(p: Any, y: Any) -> Any:
        trans = cloud(p).trans
        return _extended(Counts(None, trans.T, trans.Q, trans.c + 0 * y[0]), y)

    y = np.random.default_rng(0).poisson(np.full((80, size), 1.5)) * 1.0
    for name, change in [("", lambda f: f), ("'s gradient", jax.grad)]:
        pair = (functools.partial(jax.jit(change(f)), 0.1) for f in (ours, rival))
        yield Work(f"The cloud{name}, {size} states", *pair, y)


def _counts(series: int, length: int, particles: int) -> Iterator[Work]:
    rng, key = np.random.default_rng(0), jax.random.key(0)
    model = bj.Model(bj.families.Poisson(), bj.LinearGaussian(0.98, 0.0225), bj.Gaussian(0.0, 1.0))

    def data(*shape: int) -> np.ndarray:
        rates = np.exp(np.sin(np.arange(shape[-1]) / 20))
        return rng.poisson(rates, shape) * 1.0

    def ours(y: Any) -> Any:
        return bj.log_likelihood(model, y)

    def rival(y: Any) -> Any:
        return _extended(jax.tree.map(jnp.asarray, _SCALAR), y[:, None])

    many = bj.batch(ours), jax.jit(jax.vmap(rival))
    yield Work(f"{series:,} series of 200 counts", *many, data(series, 200))
    yield Work(f"One series of {length:,} counts", jax.jit(ours), jax.jit(rival), data(length))
    yield Work(
        f"{particles:,} particles on 500 counts, beside a bootstrap filter",
        # Ours are shared among eight runs.
        lambda y: bj.particle_filter(model, y, key, particles=particles // 8).log_likelihood,
        jax.jit(lambda y: plain.bootstrap(_SCALAR, y[:, None], key, particles)),
        data(500),
        # Rounding changes which particles survive, so only the estimates agree.
        tolerance=1e-3,
    )


def _measure(quick: bool, with_rival: bool) -> Iterator[tuple[Any, ...]]:
    sizes = (10, (64, 5000, 512)) if quick else (150, (2**16, 10**6, 2**14))
    for name, ours, rival, y, tolerance in (*_clouds(sizes[0]), *_counts(*sizes[1])):
        runs = [functools.partial(f, jnp.asarray(y)) for f in (ours, rival)[: 1 + with_rival]]
        times = report.side_by_side(dict(enumerate(runs)), rounds=3).values()
        yield name, np.asarray(runs[0]()), tolerance, *times


def _on_cpu() -> list[tuple[Any, ...]]:
    with tempfile.TemporaryDirectory() as folder:
        path, module = Path(folder, "results"), "benchmarks.speed.device"
        command = [sys.executable, "-m", module, *sys.argv[1:], "--write", path]
        cpu = {"JAX_PLATFORMS": "cpu", "BELLMANJAX_ACCELERATOR": "0"}
        subprocess.run(command, env=os.environ | cpu, check=True)
        return pickle.loads(path.read_bytes())


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--write", type=Path, help="only store our results and times in this file")
    options = parser.parse_args()
    bj.configure()
    found = list(_measure(options.quick, not options.write))
    if options.write:
        options.write.write_bytes(pickle.dumps(found))
        return
    print(f"{report.machine()}; {jax.devices()[0].device_kind}")
    is_other = jax.default_backend() != "cpu" or os.environ.get("BELLMANJAX_ACCELERATOR") == "1"
    rows, pairs = [], list(zip(found, _on_cpu() if is_other else found, strict=True))
    for (name, value, _, ours, rival), (_, expected, _, cpu, *_) in pairs:
        times, gap = map(report.duration, (ours, rival, cpu)), np.max(abs(value / expected - 1))
        rows.append([name, *times, f"{rival / ours:.2g}", f"{gap:.0e}"])
    header = [
        "Work",
        "Ours",
        "dynamax" if _HAS_DYNAMAX else "Plain JAX",
        "Ours on the CPU",
        "Ratio to the rival",
        "Gap to the CPU",
    ]
    report.table("In float64", header, rows)
    for (name, value, tolerance, *_), (_, expected, *_) in pairs:
        np.testing.assert_allclose(value, expected, rtol=tolerance, err_msg=name)


if __name__ == "__main__":
    main()
