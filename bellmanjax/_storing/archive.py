"""A zip file of one JSON document and the arrays that it names. Reading one runs none of it."""

import contextlib
import io
import json
import math
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

FORMAT, VERSION = "bellmanjax", 2
_MANIFEST = "manifest.json"
MOST_BYTES = 2**30
_SMALL_MANIFEST, _BYTES_PER_VALUE = 2**26, 64
_ARRAY = "$array"
DAMAGE = (
    *(ArithmeticError, AttributeError, EOFError, LookupError, RuntimeError, TypeError, ValueError),
    *(zipfile.BadZipFile, zlib.error),
)


def _create_like(target: Path, draft: Path) -> int:
    """A new file that is never open to more people than the one that it will replace."""
    old = target.stat() if target.exists() else None
    flags = os.O_RDWR | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    descriptor = os.open(draft, flags, 0o600 if old else 0o666)
    if old:
        mode = stat.S_IMODE(old.st_mode)
        try:
            os.chown(draft, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
        except (AttributeError, OSError):
            mode &= ~stat.S_IRWXG if draft.stat().st_gid != old.st_gid else mode
        with contextlib.suppress(OSError):
            os.chmod(draft, mode)
    return descriptor


def _sync(folder: Path) -> None:
    """A rename survives a power cut only once its folder is synced, where a system allows that."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write(path: Any, content: dict[str, Any], check: Callable[[dict[str, Any]], Any]) -> int:
    """Whoever opens `path` meanwhile, or after a crash, finds the old file or the new one.

    The new one is first read back and given to `check`. Returns the `max_bytes` that it needs.
    """
    arrays: dict[str, np.ndarray] = {}

    def set_aside(value: Any) -> Any:
        if not isinstance(value, np.ndarray | np.generic | jax.Array):
            raise TypeError(f"bj.save cannot store {value!r:.60}, which is no number or text.")
        arrays[name := f"{len(arrays)}.npy"] = np.asarray(value)
        return {_ARRAY: name}

    manifest = json.dumps({"format": FORMAT, "version": VERSION} | content, default=set_aside)
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot save {path}: it is a folder or a device. Name a file.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(_create_like(target, draft), "w+b") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_MANIFEST, manifest)
                for name, array in arrays.items():
                    with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                        np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
            try:
                archive = zipfile.ZipFile(file)
                check(_content(archive))
            except DAMAGE as error:
                raise TypeError(
                    f"bj.save left {path} as it was, because bj.load could not restore the new "
                    f"file: {error}"
                ) from error
            needed = _unpacked_size(archive) + _parsing_cost(archive)
        os.replace(draft, target)
        _sync(target.parent)
    finally:
        draft.unlink(missing_ok=True)
    return needed


def _unpacked(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than the size that the archive states, whatever the data would grow to."""
    entry = archive.getinfo(name)
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed in an unknown way")
    with archive.open(entry) as member:
        return member.read(entry.file_size + 1)


def _array(content: bytes) -> np.ndarray:
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if (
        dtype.kind not in "biuf"
        or math.prod(shape) * dtype.itemsize != len(content) - stream.tell()
    ):
        raise ValueError("an array is not the plain numbers that its header describes")
    values = np.frombuffer(content, dtype, offset=stream.tell())
    return values.reshape(shape, order="F" if is_fortran else "C").astype(dtype.newbyteorder("="))


def damaged(path: Any, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is damaged or cut short ({type(error).__name__}: {error!s:.200}). Restore it "
        "from a copy, or save it again."
    )


def _unpacked_size(archive: zipfile.ZipFile) -> int:
    return sum(entry.file_size for entry in archive.infolist())


def _parsing_cost(archive: zipfile.ZipFile) -> int:
    """A manifest of many small values takes far more memory than its text."""
    if archive.getinfo(_MANIFEST).file_size <= _SMALL_MANIFEST:
        return 0
    return _BYTES_PER_VALUE * sum(map(_unpacked(archive, _MANIFEST).count, b",:[{"))


def _refusal(archive: zipfile.ZipFile, max_bytes: int) -> str | None:
    if _MANIFEST not in archive.namelist():
        return "was not written by bj.save."
    size = _unpacked_size(archive)
    if size > max_bytes or (size := size + _parsing_cost(archive)) > max_bytes:
        return (
            f"would unpack to {size:,} bytes, past the limit of {max_bytes:,}. If you trust it, "
            "raise max_bytes."
        )
    head = json.loads(_unpacked(archive, _MANIFEST))
    if not isinstance(head, dict) or head.get("format") != FORMAT:
        return "was not written by bj.save."
    if head["version"] > VERSION:
        return (
            f"has format version {head['version']}, which is newer than the {VERSION} that this "
            "release reads. Upgrade bellmanjax."
        )
    return None


def _content(archive: zipfile.ZipFile) -> dict[str, Any]:
    unread = set(archive.namelist())

    def fetch(node: dict[str, Any]) -> Any:
        if _ARRAY not in node:
            return node
        # Named twice, an array would unpack past the limit.
        unread.remove(node[_ARRAY])
        return _array(_unpacked(archive, node[_ARRAY]))

    return json.loads(_unpacked(archive, _MANIFEST), object_hook=fetch)


def read(path: Any, max_bytes: int) -> dict[str, Any]:
    with open(Path(path).expanduser(), "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise ValueError(f"{path} was not written by bj.save.")
        try:
            archive = zipfile.ZipFile(file)
            if not (refusal := _refusal(archive, max_bytes)):
                return _content(archive)
        except (*DAMAGE, OSError) as error:
            raise damaged(path, error) from None
    raise ValueError(f"{path} {refusal}")
