"""A zip file of one JSON document and the arrays that it names. Reading one runs none of it."""

import io
import json
import math
import os
import shutil
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

FORMAT, VERSION = "bellmanjax", 1
_MANIFEST = "manifest.json"
_MOST_JSON_BYTES = 2**26
_ARRAY = "$array"
DAMAGE = (
    *(ArithmeticError, AttributeError, EOFError, LookupError, RuntimeError, TypeError, ValueError),
    *(zipfile.BadZipFile, zlib.error),
)


def write(path: Any, content: dict[str, Any]) -> None:
    """Whoever opens `path` meanwhile, or after a crash, finds the old file or the new one."""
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
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_MANIFEST, manifest)
                for name, array in arrays.items():
                    with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                        np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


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


def _refusal(archive: zipfile.ZipFile, max_bytes: int) -> str | None:
    size = sum(entry.file_size for entry in archive.infolist())
    if _MANIFEST not in archive.namelist():
        return "was not written by bj.save."
    if size > max_bytes:
        return (
            f"would unpack to {size:,} bytes, past the limit of {max_bytes:,}. If you trust it, "
            "raise max_bytes."
        )
    if archive.getinfo(_MANIFEST).file_size > _MOST_JSON_BYTES:
        return f"has a manifest past the limit of {_MOST_JSON_BYTES:,} bytes."
    head = json.loads(_unpacked(archive, _MANIFEST))
    if not isinstance(head, dict) or head.get("format") != FORMAT:
        return "was not written by bj.save."
    if head["version"] > VERSION:
        return (
            f"has format version {head['version']}, which is newer than the {VERSION} that this "
            "release reads. Upgrade bellmanjax."
        )
    return None


def read(path: Any, max_bytes: int) -> dict[str, Any]:
    with open(Path(path).expanduser(), "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise ValueError(f"{path} was not written by bj.save.")
        try:
            archive = zipfile.ZipFile(file)
            if not (refusal := _refusal(archive, max_bytes)):
                unread = set(archive.namelist())

                def fetch(node: dict[str, Any]) -> Any:
                    if _ARRAY not in node:
                        return node
                    # Named twice, an array would unpack past the limit.
                    unread.remove(node[_ARRAY])
                    return _array(_unpacked(archive, node[_ARRAY]))

                return json.loads(_unpacked(archive, _MANIFEST), object_hook=fetch)
        except (*DAMAGE, OSError) as error:
            raise damaged(path, error) from None
    raise ValueError(f"{path} {refusal}")
