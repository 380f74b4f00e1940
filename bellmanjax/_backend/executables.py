"""Compiled CPU programs on disk. Unlike JAX's own cache, it finds them without tracing."""

import contextlib
import hashlib
import os
import pickle
import tempfile
import uuid
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

_CHECKSUM_BYTES = 32


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def runs_on_first_cpu(leaves: list[Any]) -> bool:
    """Whether a call with these arguments runs where stored programs do."""
    first = jax.devices()[0]
    places = (leaf.devices() for leaf in leaves if getattr(leaf, "committed", False))
    is_usual = jax.process_count() == 1 and jax.config.jax_default_device is None  # type: ignore[attr-defined]
    return is_usual and first.platform == "cpu" and all(place == {first} for place in places)


def lowered_afresh(function: Any, leaves: list[Any]) -> Any:
    """A program from JAX's own cache loses its kernels if stored again. A new name avoids one."""

    def run(*arguments: Any) -> Any:
        return function(*arguments)

    run.__name__ = f"{function.__name__}_{uuid.uuid4().hex}"
    return jax.jit(run).lower(*leaves)


class Store(NamedTuple):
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
        """Another process sees the whole entry or none. One that cannot be stored is left out."""
        with contextlib.suppress(OSError, TypeError, ValueError, pickle.PicklingError):
            code, _, results = serialize_executable.serialize(program)
            # A pickled structure would lose equinox's sentinels, so store an example of it.
            content = pickle.dumps((code, results.unflatten(range(results.num_leaves))))
            self.folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self.folder) as scratch:
                draft = Path(scratch, name)
                draft.write_bytes(_checksum(name, content) + content)
                os.replace(draft, self.folder / name)
