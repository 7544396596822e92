"""The container of stored results and checkpoints: an .npz file with a JSON header, no pickle."""

import contextlib
import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import InputError
from jaxsvi.storage.atomic import atomic_file

VERSIONS = {"result": 1, "checkpoint": 4}
_HEADER = "jaxsvi.json"
_HEADER_BYTES = 2**28
# What zipfile, json and NumPy raise between them on bytes that are not what they should be.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, OverflowError),
    *(ValueError, LookupError, TypeError, AttributeError),
)


def write_archive(
    path: Path,
    form: str,
    header: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    *,
    overwrite: bool,
) -> None:
    """Write a header and named arrays atomically, as format `form`."""
    # NumPy's format has no name for bfloat16 and its like, so their bits go in as integers.
    bits = {name: array.dtype.name for name, array in arrays.items() if array.dtype.isbuiltin == 2}
    record = {
        "format": f"jaxsvi-{form}",
        "format_version": VERSIONS[form],
        "dtypes": bits,
        **header,
    }
    with atomic_file(path, overwrite=overwrite) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(record, allow_nan=False))
        for name, array in arrays.items():
            stored = array.view(f"u{array.itemsize}") if name in bits else array
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, stored, version=(1, 0), allow_pickle=False)


class Archive:
    """An open archive, whose arrays are read on request."""

    def __init__(self, members: zipfile.ZipFile, header: dict[str, Any]) -> None:
        self.header = header
        self._members = members
        self._unread = set(members.namelist())

    def array(self, name: str) -> np.ndarray:
        """Read an array. Each can be read once, so that the limit on size bounds the memory."""
        self._unread.remove(f"{name}.npy")
        data = self._members.read(f"{name}.npy")  # checks the CRC
        stream = io.BytesIO(data)
        np.lib.format.read_magic(stream)
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        if math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
            raise ValueError(f"{name} has not the size that it claims")
        stream.seek(0)
        array = np.lib.format.read_array(stream, allow_pickle=False)
        real = self.header["dtypes"].get(name)
        return array.view(jnp.dtype(real)) if real else array


@contextlib.contextmanager
def open_archive(path: Path, form: str, max_bytes: float) -> Iterator[Archive]:
    """Open an archive of format `form`. A failure to decode it in the block counts as damage."""
    try:
        if path.exists() and not path.is_file():  # opening a pipe would wait for ever
            raise InputError(f"{path} is not a file")
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    foreign = InputError(f"{path} is not a jaxsvi {form} file")
    with file:
        try:
            if not b"PK".startswith(file.read(2)):
                raise foreign
            members = zipfile.ZipFile(file)
            if _HEADER not in members.namelist():
                raise foreign
            _check_size(path, sum(member.file_size for member in members.infolist()), max_bytes)
            _check_size(path, members.getinfo(_HEADER).file_size, _HEADER_BYTES, "'s header")
            header = json.loads(members.read(_HEADER))
            if header["format"] != f"jaxsvi-{form}":
                raise foreign
            if header["format_version"] > VERSIONS[form]:
                raise InputError(
                    f"{path} has format version {header['format_version']}, and this jaxsvi reads "
                    f"up to version {VERSIONS[form]}: upgrade jaxsvi"
                )
            yield Archive(members, header)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"{path} is damaged or cut short ({error})") from error


def _check_size(path: Path, size: int, limit: float, part: str = "") -> None:
    if size > limit:
        raise InputError(f"{path}{part} unpacks to {size:,} bytes, above the limit of {limit:,.0f}")
