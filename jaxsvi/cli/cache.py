"""JAX's persistent compilation cache, in the user's cache folder."""

import contextlib
import os
import re
import stat
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxsvi._core.jax_internals import CACHE_READ_WARNING, CACHE_WRITE_WARNING, cache_entries

MOST_BYTES = 2**28  # some hundreds of solvers, at about half a megabyte each


def cache_folder() -> Path:
    """Where this system keeps a user's caches, and ours within it."""
    chosen = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):
        return Path(chosen, "jaxsvi")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxsvi"


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Keep compiled code between runs. JAX's own variables win, and a failure only costs time."""
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    ours = _choose_folder()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", CACHE_WRITE_WARNING)
        warnings.filterwarnings("always", CACHE_READ_WARNING)
        show = warnings.showwarning

        def repair_or_show(message: Warning | str, *where: Any, **more: Any) -> None:
            if damaged := re.match(CACHE_READ_WARNING, str(message)):
                _forget(damaged[1])
            else:
                show(message, *where, **more)

        warnings.showwarning = repair_or_show
        try:
            yield
        finally:
            if ours is not None:
                trim(ours)


def _choose_folder() -> Path | None:
    """Point JAX at our folder and return that, unless the user chose one or there can be none."""
    try:
        folder = cache_folder().resolve()
        if jax.config.values["jax_compilation_cache_dir"] not in (None, str(folder)):
            return None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        exposed = _open_to_others(folder)
    except (OSError, RuntimeError):  # the latter: a user with no home
        return None
    jax.config.update("jax_compilation_cache_dir", None if exposed else str(folder))
    if exposed:
        cause = f"others may write to {exposed}, so the compiled code in {folder} is not used"
        warnings.warn(f"{cause}: delete that folder, or move the cache", stacklevel=1)
    return None if exposed else folder


def _open_to_others(folder: Path) -> Path | None:
    """A place through which another user could put a program in the cache, for us to run."""
    if os.name != "posix":  # a user's own application data is private there
        return None
    can_enter = folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH)
    for path in (folder, *(cache_entries(folder) if can_enter else ())):
        about = path.stat()
        if about.st_uid != os.geteuid() or about.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return path
    # Whoever may write to a parent can swap the folder, unless that parent is sticky, as /tmp is.
    loose = (
        p
        for p in folder.parents
        if p.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH
    )
    return next(loose, None)


def _forget(program: str) -> None:
    """Remove a program's entries. JAX is about to compile it, but never replaces a file."""
    with contextlib.suppress(OSError):
        for entry in cache_entries(Path(jax.config.values["jax_compilation_cache_dir"]), program):
            entry.unlink(missing_ok=True)


def trim(folder: Path) -> None:
    """Keep the most recently used entries that fit.

    JAX's own cap needs another package, and fails on entries that were written without it.
    """
    with contextlib.suppress(OSError):  # another run may be trimming too
        entries = {entry: entry.stat() for entry in cache_entries(folder)}
        used = {entry: max(about.st_atime, about.st_mtime) for entry, about in entries.items()}
        room = MOST_BYTES
        for entry in sorted(entries, key=used.__getitem__, reverse=True):
            room -= entries[entry].st_size
            if room < 0:
                entry.unlink(missing_ok=True)
