"""Saving results, and loading them back."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxsvi._core import views
from jaxsvi._core.checks import InputError, is_concrete
from jaxsvi.drivers.comparison import Comparison
from jaxsvi.drivers.solution import Solution
from jaxsvi.drivers.study import Study
from jaxsvi.models.answer import Answer
from jaxsvi.models.traffic import Assignment
from jaxsvi.noise import Empirical, LogNormal, Uniform
from jaxsvi.storage.archive import open_archive, write_archive
from jaxsvi.storage.atomic import unwritable
from jaxsvi.storage.codec import decode, encode, register_record
from jaxsvi.storage.folder import WAITING

RESULT_FILE = "result.npz"


def register_kind(name: str, cls: type, stored_as: Mapping[str, str] | None = None) -> None:
    """Give a `Struct` that is a `Result` a `save` method that works, and let `load` rebuild it.

    Files hold `name` and the fields' names without leading underscores, never a class's name.
    A Struct that a field's annotation names is stored in the same way. A field added later
    needs a default, which older files get.

    Args:
        name: What files call this kind of result. It can never change.
        cls: The class.
        stored_as: For each field that has been renamed, the name that it has in files.
    """
    register_record(name, cls, stored_as)
    views.save.register(cls, _save)


def _save(result: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    if not is_concrete(result):
        raise InputError("a result cannot be saved inside jit, vmap or grad: return it first")
    arrays: dict[str, np.ndarray] = {}
    header = {"result": encode(result, arrays)}
    target = Path(os.path.realpath(os.path.expanduser(path)))
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write to {os.fspath(path)}: it is not a file")
        write_archive(target, "result", header, arrays, overwrite=overwrite)
    except FileExistsError:
        raise InputError(f"{os.fspath(path)} exists: pass overwrite=True to replace it") from None
    except OSError as error:
        raise unwritable(path, error) from None


def load(path: str | os.PathLike[str], *, max_bytes: int = 2**33) -> Any:
    """Open a result that `.save()` or a command wrote. The file is data: it runs no code.

    Arrays come back as NumPy arrays of the dtypes they had, whether or not x64 is on. Dicts,
    lists, tuples and named tuples keep their form; another pytree node becomes a dict.

    Args:
        path: The file, or a command's output folder.
        max_bytes: Refuse a file that unpacks to more than this; 8 GiB by default.

    Raises:
        InputError: If the file is missing, damaged, too large, of another program, or of a
            newer format.
    """
    source = Path(os.path.expanduser(path))
    if source.is_dir():
        waiting = source / WAITING / RESULT_FILE  # of a run that was killed as it moved in
        source = waiting if waiting.exists() else source / RESULT_FILE
    with open_archive(source, "result", max_bytes) as archive:
        return decode(archive.header["result"], archive.array)


register_kind("solution", Solution)
register_kind("comparison", Comparison)
register_kind("study", Study)
register_kind("answer", Answer)
register_kind("traffic", Assignment)
register_record("uniform", Uniform)
register_record("log-normal", LogNormal)
register_record("empirical", Empirical)
