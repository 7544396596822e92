"""A command's output folder: whose its files are, and how one run takes the place of another.

A file is ours if the folder's `run.json` lists it and it has not changed since. No other is ever
replaced or deleted.

Several files cannot be replaced in one step. So a complete run is first renamed to `WAITING`, with
the list of files that it displaces. Until then the earlier run is untouched, and from then on
`finish_moving` can do the rest, however often it is cut short.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Collection, Iterator
from pathlib import Path

from jaxsvi._core.checks import InputError
from jaxsvi.storage.atomic import partial_path, sync, unwritable

RUN_FILE = "run.json"
RUN_FORMAT = "jaxsvi-run"
WAITING = ".jaxsvi-new-results"
_DISPLACED = ".displaced.json"


@contextlib.contextmanager
def output_folder(
    path: str | os.PathLike[str],
    names: Collection[str],
    overwrite: bool = False,
    inputs: Collection[Path] = (),
) -> Iterator[Path]:
    """Yield a hidden folder to write in, whose files move to `path` if the block succeeds.

    Args:
        path: The folder. Missing parents are made.
        names: The files that the block may write, besides `run.json`.
        overwrite: Whether to remove an earlier run's files.
        inputs: The files that the command reads, which stay even if they are an earlier run's.

    Raises:
        InputError: On entry, if the folder cannot be written, or a file in it is in the way.
    """
    if not os.fspath(path):
        raise InputError("the output folder's name is empty")
    target, names = Path(os.path.realpath(os.path.expanduser(path))), {*names, RUN_FILE}
    with contextlib.ExitStack() as stack:
        try:
            if target.exists() and not target.is_dir():
                raise InputError(f"cannot write to {os.fspath(path)}: it is a file, not a folder")
            _displaced(target, names, overwrite, inputs)
            # The nearest folder that exists is on the same file system, so renames work from it.
            home = next(p for p in (target, *target.parents) if os.path.lexists(p))
            staging = stack.enter_context(partial_path(home))
            (new := staging / "new").mkdir(parents=True)
            if home != target:  # a name that the file system refuses must fail now
                (staging / "probe" / target.relative_to(home)).mkdir(parents=True)
        except OSError as error:
            raise unwritable(path, error) from None
        yield new
        written, destination = set(os.listdir(new)), target
        if target.exists():  # it may have gained files while the block ran
            displaced = _displaced(target, written, overwrite, inputs)
            (new / _DISPLACED).write_text(json.dumps(displaced), "utf-8")
            destination = target / WAITING
        for file in (*new.iterdir(), new):
            sync(file)
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            new.rename(destination)
            sync(destination.parent)
            finish_moving(target)
        except BaseException:  # Ctrl-C leaves time to finish
            if not new.exists():
                finish_moving(target)
            raise
    assert written <= names, f"{written - names} could have been refused only after the work"


def finish_moving(folder: Path) -> None:
    """Move in a run that is waiting. `run.json` leaves first and comes last; no two runs mix."""
    if os.path.islink(waiting := folder / WAITING) or not os.path.isdir(waiting):
        return
    if (plan := waiting / _DISPLACED).exists():
        displaced = json.loads(plan.read_bytes())
        for name in sorted(os.listdir(folder), key=lambda name: name != RUN_FILE):
            if name in displaced and digest(folder / name) == displaced[name]:
                (folder / name).unlink()
        sync(folder)
        plan.unlink()
    for name in sorted(os.listdir(waiting), key=lambda name: name == RUN_FILE):
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} is in the way of the results that wait in {WAITING}: move it"
            )
        (waiting / name).rename(folder / name)
    waiting.rmdir()
    sync(folder)


def digest(path: Path) -> str | None:
    """The SHA-256 of a plain file. We write no links or folders, so these have none."""
    if path.is_symlink() or not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _displaced(
    folder: Path, names: set[str], overwrite: bool, inputs: Collection[Path]
) -> dict[str, str]:
    """The files to remove, with their digests. Raises if any other has one of the `names`."""
    finish_moving(folder)

    def is_input(name: str) -> bool:
        file = folder / name
        return file.exists() and any(read.exists() and read.samefile(file) for read in inputs)

    ours = {name: found for name, found in _earlier_run(folder).items() if not is_input(name)}
    for name in sorted(names - ours.keys()):
        if is_input(name):
            raise InputError(
                f"{folder / name}: a result would replace this input; choose another --out"
            )
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder} already holds {name}, which jaxsvi did not write or which has changed "
                "since: move it, or choose another --out"
            )
    if ours and not overwrite:
        raise InputError(
            f"{folder} already holds results: choose another folder, or pass --overwrite"
        )
    return ours


def _earlier_run(folder: Path) -> dict[str, str]:
    """The files that are as `run.json` records them, with their digests. Old records have none."""
    try:
        if digest(folder / RUN_FILE) is None:
            return {}
        record = json.loads((folder / RUN_FILE).read_bytes())
        listed = {RUN_FILE, *record["files"]} if record["format"] == RUN_FORMAT else set()
        now = {name: digest(folder / name) for name in listed.intersection(os.listdir(folder))}
        then = now | record.get("sha256", {})
    except (ValueError, KeyError, TypeError):  # some other program's
        return {}
    return {name: found for name, found in now.items() if found and found == then[name]}
