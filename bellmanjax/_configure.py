"""Process-wide settings, applied only on request."""

import os
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from bellmanjax._backend import cpu
from bellmanjax._tracing.compiled import keep_on_disk


def _private_folder(cache: bool | str | Path) -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = base / "bellmanjax" if cache is True else Path(cache).expanduser()  # type: ignore[arg-type]
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    found = folder.stat()
    if os.name == "posix" and (found.st_mode & 0o022 or found.st_uid not in (0, os.geteuid())):
        raise PermissionError(
            f"Others can write to {folder}, and compiled code that is found there gets run. Name a "
            "folder of your own, or make this one private with chmod 700."
        )
    return folder.absolute()


def configure(
    *, float64: bool = True, devices: int | None = None, cache: bool | str | Path = False
) -> None:
    """Set JAX up for fast, precise filtering. Call it before any other JAX computation.

    It also lets XLA compile a whole filter into one CPU kernel, with the widest vectors. Your own
    `XLA_FLAGS` are kept. Processes that are started afterwards, such as joblib's workers, inherit
    all that and the precision.

    Your other JAX code is affected too: a large loop runs on one thread, and the number of devices
    replaces any that NumPyro sets.

    Args:
        float64: Compute in double precision.
        devices: How many CPU devices `batch` spreads over. By default one per core, unless you
            have chosen a number through JAX.
        cache: Keep compiled code on disk for later runs: a folder, or `True` for
            `~/.cache/bellmanjax`. Its contents get run, so one that others can write is refused.
    """
    if devices is not None and (not isinstance(devices, int) or devices < 1):
        raise ValueError(f"devices must be a positive integer, but is {devices!r}.")
    folder = _private_folder(cache) if cache else None
    jax.config.update("jax_enable_x64", float64)
    # Workers that this process starts read it from their environment.
    os.environ["JAX_ENABLE_X64"] = str(int(float64))
    # JAX's own cache stays as it is unless this function turned it on.
    if keep_on_disk(folder and folder / "programs") or folder:
        jax.config.update("jax_compilation_cache_dir", folder and str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        compilation_cache.reset_cache()

    flags = os.environ.get("XLA_FLAGS", "")
    if cpu.has_started():
        if cpu.FUSED_LOOPS not in flags or devices not in (
            None,
            len(jax.local_devices(backend="cpu")),
        ):
            warnings.warn(
                "bj.configure() came after JAX's first computation, too late to fuse loops or to "
                "add devices. Results are right but slower. Call it straight after the imports.",
                stacklevel=2,
            )
        return
    os.environ["XLA_FLAGS"] = flags = cpu.with_fused_loops(flags)
    chosen = jax.config.jax_num_cpu_devices > 0  # type: ignore[attr-defined]
    if devices is not None or not (chosen or "xla_force_host_platform_device_count" in flags):
        jax.config.update("jax_num_cpu_devices", devices or cpu.cores())
