"""Compiled CPU programs on disk, under names that mean the same in every process.

JAX's own cache must trace a function before it can look it up. This one needs only a `digest` of
the arguments, so a second process starts twice as fast. What cannot be named safely, such as a
user's own class or a callback, is left to JAX's cache.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import Primitive, primitives

from bellmanjax._tracing.keys import Keyed

# The digest covers the code of these packages, so a name is enough for what they define.
_VERSIONED = ("jax", "jaxlib", "equinox", "numpy", "optax")
_KNOWN = ("builtins", "bellmanjax", *_VERSIONED)
_CHECKSUM_BYTES = 32


class _Nameless(Exception):
    """Raised for a value that has no description which means the same in every process."""


def _is_known(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in _KNOWN


@functools.cache
def _known_primitives() -> set[Primitive]:
    modules = (primitives, jax.lax, jax.lax.linalg)
    return {x for module in modules for x in vars(module).values() if isinstance(x, Primitive)}


def _described(value: Any) -> Any:
    """The value as nested lists of plain values, whose `repr` identifies it."""
    kind = type(value)
    if value is None or kind in (bool, int, float, complex, str, bytes):
        return value
    if isinstance(value, str) and _is_known(kind):
        return str(value)
    if isinstance(value, type) and _is_known(value):
        return [value.__module__, value.__qualname__]
    if isinstance(value, type) or not _is_known(kind):
        raise _Nameless
    parts: Any
    if isinstance(value, Keyed) and value.key != id(value.value):
        parts = [value.key]
    elif isinstance(value, jax.tree_util.PyTreeDef):
        parts = [value.node_data(), *value.children()]
    elif isinstance(value, tuple | list):
        parts = value
    elif isinstance(value, dict):
        parts = value.items()
    elif isinstance(value, Primitive):
        # JAX does not export `platform_index`, which `jnp.diagonal` uses.
        if value not in _known_primitives() and value.name != "platform_index":
            raise _Nameless
        parts = [value.name]
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, enum.Enum | np.dtype) or kind.__module__.startswith(("jax", "equinox")):
        # A type or a sharding prints all that it holds. Code, arrays and addresses do not.
        parts = [repr(value)]
        is_code = callable(value) and not isinstance(value, jax.sharding.Mesh)
        if is_code or hasattr(value, "__array__") or "0x" in parts[0]:
            raise _Nameless
    else:
        raise _Nameless
    return [kind.__qualname__, *map(_described, parts)]


def _sources(folder: str) -> Iterator[tuple[str, int, int]]:
    """Each source file, with its size and the time of its last change."""
    for entry in os.scandir(folder) if os.path.isdir(folder) else ():
        if entry.name.endswith(".py") and entry.is_file():
            yield entry.path, entry.stat().st_size, entry.stat().st_mtime_ns
        elif entry.name != "__pycache__":
            yield from _sources(entry.path)


_PACKAGE = str(Path(__file__).parents[1])
_AS_IMPORTED = sorted(_sources(_PACKAGE))


@functools.cache
def _installation() -> list[Any] | None:
    """Our source's hash, the processor and Python. None if the source changed since import."""
    try:
        source = hashlib.sha256(b"".join(Path(path).read_bytes() for path, *_ in _AS_IMPORTED))
        if not _AS_IMPORTED or sorted(_sources(_PACKAGE)) != _AS_IMPORTED:
            return None
    except OSError:
        return None
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    features = next((x for x in lines if x.startswith(("flags", "Features"))), platform.node())
    return [source.hexdigest(), features, platform.python_version()]


def digest(*values: Any) -> str | None:
    """A hash of the values and of all else that compiled code depends on, or else None."""
    try:
        described = _described(values)
    except _Nameless:
        return None
    # These are the imported versions, which may differ from those installed by now.
    versions = [getattr(sys.modules.get(name), "__version__", None) for name in _VERSIONED]
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    whole = repr([described, settings, versions, _installation()])
    return hashlib.sha256(whole.encode()).hexdigest() if _installation() else None


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def runs_on_first_cpu(leaves: list[Any]) -> bool:
    """Whether a call with these arguments runs where stored programs do."""
    first = jax.devices()[0]
    places = (leaf.devices() for leaf in leaves if getattr(leaf, "committed", False))
    is_usual = jax.process_count() == 1 and jax.config.jax_default_device is None  # type: ignore[attr-defined]
    return is_usual and first.platform == "cpu" and all(place == {first} for place in places)


def lowered_afresh(function: Any, leaves: list[Any]) -> Any:
    """Lower under a new name to miss JAX's cache, whose programs lose their kernels if stored."""

    def run(*arguments: Any) -> Any:
        return function(*arguments)

    run.__name__ = f"{function.__name__}_{uuid.uuid4().hex}"
    return jax.jit(run).lower(*leaves)


class Store(NamedTuple):
    """A folder with a file for each program, which holds a checksum and then a pickle."""

    folder: Path

    def read(self, name: str, arguments: Any) -> Any:
        """The program for arguments of this structure. None if it is absent or damaged."""
        try:
            stored = (self.folder / name).read_bytes()
        except OSError:
            return None
        content = stored[_CHECKSUM_BYTES:]
        if stored[:_CHECKSUM_BYTES] != _checksum(name, content):
            return None
        code, results = pickle.loads(content)
        if b"lapack" in code:
            # jaxlib loads LAPACK only when it lowers a call to it.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
        return serialize_executable.deserialize_and_load(
            code, arguments, jax.tree.structure(results), execution_devices=jax.devices()[:1]
        )

    def write(self, name: str, program: Any) -> None:
        """Store a program atomically. One that cannot be stored is silently left out."""
        with contextlib.suppress(OSError, TypeError, ValueError, pickle.PicklingError):
            code, _, results = serialize_executable.serialize(program)
            # A pickled structure would lose equinox's sentinels, so store an example of it.
            content = pickle.dumps((code, results.unflatten(range(results.num_leaves))))
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self.folder) as scratch:
                draft = Path(scratch, name)
                draft.write_bytes(_checksum(name, content) + content)
                os.replace(draft, self.folder / name)
