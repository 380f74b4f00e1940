"""Sizes, flags and options that suit XLA's CPU backend."""

import functools
import math
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np

# XLA makes a loop one kernel only if nothing in it calls LAPACK, sorts or scatters, so matrices up
# to this size do without all three. `tests/backend` reads the compiled text to guard that.
SMALL = 16
# XLA hands reductions over this many elements to a library.
FUSED_REDUCTION = 4096
# The widest vector units hold this many doubles.
LANES = 8
_ALIGNMENT = 64
FUSED_LOOPS = "xla_cpu_small_while_loop_byte_threshold"
_LOOP_OPTIONS = (
    # XLA makes one kernel of a loop that touches fewer bytes than this.
    f"{FUSED_LOOPS}=1000000000",
    # LLVM does not vectorise a short loop that it has unrolled.
    "xla_cpu_disable_loop_unrolling=1",
    # The newer emitters compile slowly.
    "xla_cpu_disable_new_fusion_emitters=1",
    # By default a loop of under 16 turns, such as a row of 13 states, is not vectorised.
    "-vectorizer-min-trip-count=5",
    # Nor is one that reads a number twice, since LLVM carries the second read into the next turn.
    "-enable-load-pre=false",
)
_FLAGS = f"--xla_cpu_prefer_vector_width=512 --xla_backend_extra_options={','.join(_LOOP_OPTIONS)}"
# The first release of jaxlib that those flags were not tried on.
_UNTRIED = (0, 13)


def with_fused_loops(flags: str) -> str:
    """The value of `XLA_FLAGS`, with the widest vectors and no limit on single-kernel loops.

    The user's flags come last, and so win. XLA aborts the process at a flag that it does not
    know, so on a later release ours are first tried in another process.
    """
    if FUSED_LOOPS in flags or not (jaxlib.version.__version_info__ < _UNTRIED or _accepts(_FLAGS)):
        return flags
    # XLA takes a value that does not begin with a flag for the name of a file of flags.
    is_file = flags.strip() and not flags.lstrip().startswith("--")
    return f"{_FLAGS} {Path(flags).read_text() if is_file else flags}".strip()


def _accepts(flags: str) -> bool:
    command = [sys.executable, "-c", "import jax; jax.jit(lambda x: x + 1)(1)"]
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    return subprocess.run(command, env=environment, capture_output=True).returncode == 0


@functools.cache
def _known(*options: tuple[str, Any]) -> dict[str, Any]:
    """Those of the compiler options that this release of XLA accepts."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return dict(option for option in options if len(options) > 1 and _known(option))
    return dict(options)


def options_for_loops() -> dict[str, Any]:
    """Compiler options that halve the time to compile small loops, which then run as fast."""
    # Each part that LLVM compiles has a fixed cost, so more parts than cores only add to it.
    wanted = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": cores()}
    if not jax.config.values.get("jax_disable_most_optimizations"):
        wanted["xla_backend_optimization_level"] = 1
    return dict(_known(*wanted.items()))


def computed_once(values: Any) -> Any:
    """`values` unchanged, but computed once and stored for all their readers.

    XLA copies whatever it thinks cheap, even a sine, into each reader, but never a division. So
    this divides by one, written in a way that XLA cannot simplify.
    """
    return values / jax.numpy.where(values != values, values.dtype.type(2), values.dtype.type(1))


def any_of_many(flags: Any) -> Any:
    """`jnp.any`, as a maximum: XLA reduces numbers by a library, but booleans one by one."""
    return jax.numpy.max(flags.astype("int8")) > 0


def folded(combine: Any, values: Any) -> Any:
    """Shorten the last axis to `LANES` by `combine`, so that XLA then reduces it in one step."""
    length = values.shape[-1]
    if length % LANES or length > 2 * LANES**2:
        return values
    return functools.reduce(combine, (values[..., k : k + LANES] for k in range(0, length, LANES)))


def _in_whole_lanes(count: int) -> int:
    """Round up to whole vectors, but to no multiple of 32, whose rows would share cache sets."""
    vectors = -(-count // LANES)
    return (vectors + (vectors % 4 == 0)) * LANES


def even_chunk(members: int, most: int) -> int:
    """A chunk size, no larger than `most`, that splits the `members` with little padding."""
    even = -(-members // -(-members // most))
    return min(most, _in_whole_lanes(even)) if even > LANES else even


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """`np.empty`, at an address that lets `jax.device_put` adopt it without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def cores() -> int:
    """Those that this process may use, within a container's quota."""
    count = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    try:
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
    except (OSError, ValueError):
        return count
    return min(count, -(-quota // period))


def has_started() -> bool:
    """Whether JAX's backend runs. The only public sign is that it refuses more devices."""
    current = jax.config.jax_num_cpu_devices  # type: ignore[attr-defined]
    try:
        jax.config.update("jax_num_cpu_devices", abs(current) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", current)
    return False
