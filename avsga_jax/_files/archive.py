"""The container of a saved result: a NumPy archive of plain arrays, one of them a JSON header.

A file may come from anyone. Nothing in it is run, and no size that it declares is believed.
"""

import io
import json
import math
import os
import platform
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from tokenize import TokenError
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import psutil

FORMAT = 3  # the one that is written. Every older one is read too.

_MARK = "avsga_format"
_MAX_HEADER = 2**24  # characters
# `write` does not compress. This leaves room for a user who does, and none for a zip bomb.
_MAX_RATIO, _ALWAYS_ALLOWED = 100, 2**26
_UNREADABLE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),  # the archive
    *(ValueError, TypeError, SyntaxError, TokenError, OverflowError),  # an array's own header
)


class Archive(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def array(self, name: str, shape: tuple[int, ...] | None = None, kinds: str = "f") -> Any:
        """An array that must be there, with this shape and one of NumPy's kinds of type."""
        if name not in self.arrays:
            raise ValueError(f"the array {name!r:.60} is missing")
        array = self.arrays[name]
        if array.dtype.kind not in kinds:
            raise ValueError(f"the array {name!r} has the wrong type, {array.dtype}")
        if shape is not None and array.shape != shape:
            raise ValueError(f"the array {name!r} has shape {array.shape}, and not {shape}")
        return array


def entry(table: Any, key: str, *kinds: type | None) -> Any:
    """An entry of the header that must be there, and be of one of these kinds."""
    if not isinstance(table, dict) or key not in table:
        raise ValueError(f"the header lacks {key!r}")
    value = table[key]
    if (None if value is None else type(value)) not in kinds:
        raise ValueError(f"the header's {key!r} cannot be {value!r:.60}")
    return value


def damaged(path: str | PathLike[str], cause: object) -> ValueError:
    return ValueError(f"{path} is damaged ({cause}); restore it from a copy, or compute it again")


def write(path: str | PathLike[str], archive: Archive) -> None:
    table = {_MARK: FORMAT, **archive.header, "arrays": [*archive.arrays]}
    header = json.dumps(table, ensure_ascii=False)
    if len(header) > _MAX_HEADER:
        raise ValueError(f"the model's description is past the limit of {_MAX_HEADER:,} characters")
    arrays: dict[str, Any] = {"header": np.array(header), **archive.arrays}
    with replacing(path) as file:
        np.savez(file, **arrays)


def read(path: str | PathLike[str]) -> Archive:
    foreign = ValueError(f"{path} is not a result that av.save wrote")
    with Path(path).expanduser().open("rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise foreign
        try:
            with zipfile.ZipFile(file) as members:
                # The header comes first: a newer format may hold what this version cannot read.
                header = _read_header(members, file.seek(0, io.SEEK_END))
                if header is not None and header[_MARK] <= FORMAT:
                    return Archive(header, _read_arrays(members, header.pop("arrays", [])))
        except _UNREADABLE as error:
            cause = "cut short" if "not a zip file" in str(error) else error
            raise damaged(path, cause) from None
    if header is None:
        raise foreign
    raise ValueError(
        f"{path} has format {header[_MARK]}, and this version of avsga_jax reads only up to format "
        f"{FORMAT}; upgrade the package"
    )


def _read_header(members: zipfile.ZipFile, size: int) -> dict[str, Any] | None:
    if "header.npy" not in members.namelist():
        return None
    unpacked = sum(member.file_size for member in members.infolist())
    if unpacked > max(_MAX_RATIO * size, _ALWAYS_ALLOWED):
        raise ValueError(f"its {size:,} bytes claim to unpack to {unpacked:,}")
    text = _read_array(members, members.getinfo("header.npy"))
    if text.dtype.kind != "U" or text.ndim:
        return None
    if text.itemsize > 4 * _MAX_HEADER:
        raise ValueError("the header is too long")
    header = json.loads(text.astype(text.dtype.newbyteorder("<")).tobytes().decode("utf-32-le"))
    if not isinstance(header, dict) or _MARK not in header:
        return None
    if entry(header, _MARK, int) < 1:
        raise ValueError("its format has no valid number")
    return header


def _read_arrays(members: zipfile.ZipFile, listed: list[str]) -> dict[str, np.ndarray]:
    """A zip's directory has no checksum, so an optional array could vanish from it unnoticed."""
    if lost := {f"{name}.npy" for name in listed} - set(members.namelist()):
        raise ValueError(f"the array {min(lost).removesuffix('.npy')!r:.60} is missing")
    return {
        member.filename.removesuffix(".npy"): _read_array(members, member)
        for member in members.infolist()
        if member.filename.endswith(".npy") and member.filename != "header.npy"
    }


def _read_array(members: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """Unlike `np.load`, this compares the declared shape with the bytes before it allocates."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{member.filename} is compressed in a way that NumPy does not use")
    with members.open(member) as stream:
        content = io.BytesIO(stream.read(member.file_size))
    if np.lib.format.read_magic(content) != (1, 0):
        raise ValueError(f"{member.filename} is not a plain array")
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(content)
    if dtype.kind not in "biufU":
        raise ValueError(f"{member.filename} holds {dtype}, and not plain numbers")
    data = content.read()
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != len(data):
        raise ValueError(f"{member.filename} does not have the size that it declares")
    array = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
    return array.astype(dtype.newbyteorder("="))


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file to write to, which takes the place of `path` only if the block ends normally."""
    target = Path(path).expanduser().resolve()  # write through a link, and keep the link
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is a folder or a device; give the name of a file")
    # A draft names its machine and its process, so that one whose writer was killed can be removed.
    prefix = f".avsga-{zlib.crc32(platform.node().encode()):08x}-"
    for left in target.parent.glob(f"{prefix}*-*.part"):
        with suppress(OSError, ValueError):
            if not psutil.pid_exists(int(left.name.split("-")[2])):
                left.unlink()
    draft = target.with_name(f"{prefix}{os.getpid()}-{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if draft.exists():
            draft.unlink()
