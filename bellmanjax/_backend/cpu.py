"""Sizes, flags and options that suit XLA's CPU backend."""

import functools
import os
import re
from typing import Any

import jax

# A loop becomes one kernel only if nothing in it calls a library. Matrices up to this size do not.
SMALL = 16
# XLA hands reductions over this many elements to a library.
FUSED_REDUCTION = 4096
# So many doubles fill the widest vector units.
LANES = 8
# A host array aligned to this many bytes is adopted without a copy.
ALIGNMENT = 64
FUSED_LOOPS = "xla_cpu_small_while_loop_byte_threshold"
# Unrolled, a loop over a few lanes is no longer vectorised. The newer emitters compile slowly.
_LOOP_OPTIONS = "xla_cpu_disable_loop_unrolling=1,xla_cpu_disable_new_fusion_emitters=1"
# By default LLVM leaves a loop of under 16 turns, such as a row of 13 states, to the scalar units.
# And one that reads a number twice, because it then carries the second read into the next turn.
_VECTORISE = ",-vectorizer-min-trip-count=5,-enable-load-pre=false"
_WIDTH = "xla_cpu_prefer_vector_width"
_EXTRA_OPTIONS = "--xla_backend_extra_options="


def with_fused_loops(flags: str) -> str:
    """The user's XLA flags, with the widest vectors and no limit on single-kernel loops."""
    # XLA stops at a flag that it does not know, so only releases that were tried get some of them.
    is_tried = jax.version.__version_info__ < (0, 13)
    if _WIDTH not in flags and is_tried:
        flags = f"{flags} --{_WIDTH}=512".strip()
    if FUSED_LOOPS in flags:
        return flags
    option = f"{_EXTRA_OPTIONS}{FUSED_LOOPS}=1000000000,{_LOOP_OPTIONS}{_VECTORISE * is_tried}"
    if _EXTRA_OPTIONS in flags:
        return re.sub(rf"{_EXTRA_OPTIONS}(\S*)", lambda m: f"{option},{m[1]}".rstrip(","), flags)
    return f"{flags} {option}".strip()


@functools.cache
def _known(*options: tuple[str, Any]) -> dict[str, Any]:
    """Those that this XLA accepts."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return dict(option for option in options if len(options) > 1 and _known(option))
    return dict(options)


def options_for_loops() -> dict[str, Any]:
    """They halve the time to compile small loops, which then run as fast."""
    # Each part that LLVM compiles has a fixed cost, so more parts than cores only add to it.
    wanted = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": cores()}
    options = dict(_known(*wanted.items()))
    if not jax.config.values["jax_disable_most_optimizations"]:
        options["xla_backend_optimization_level"] = 1
    return options


def computed_once(values: Any) -> Any:
    """XLA repeats all that it thinks cheap, even a sine, for each reader, but no division."""
    return values / jax.numpy.where(values != values, values.dtype.type(2), values.dtype.type(1))


def any_of_many(flags: Any) -> Any:
    """`jnp.any`. XLA has a library reduce a long array of numbers, but takes flags one by one."""
    return jax.numpy.max(flags.astype("int8")) > 0


def folded(combine: Any, values: Any) -> Any:
    """`values` with a last axis so short that XLA reduces it in one step, and not by windows."""
    length = values.shape[-1]
    if length % LANES or length > 2 * LANES**2:
        return values
    return functools.reduce(combine, (values[..., k : k + LANES] for k in range(0, length, LANES)))


def in_whole_lanes(count: int) -> int:
    """Rounded up, but not to 32 or a multiple, whose rows would compete for the same cache sets."""
    vectors = -(-count // LANES)
    return (vectors + (vectors % 4 == 0)) * LANES


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def has_started() -> bool:
    """JAX refuses to change the number of devices once it runs, which is the only public sign."""
    current = jax.config.jax_num_cpu_devices  # type: ignore[attr-defined]
    try:
        jax.config.update("jax_num_cpu_devices", abs(current) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", current)
    return False
