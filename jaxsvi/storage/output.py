"""The CSV files that a command writes, and its `run.json`."""

import csv
import importlib.metadata
import json
import math
import os
import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsvi.storage.folder import RUN_FILE, RUN_FORMAT, digest

RUN_VERSION = 1
_NUMBERS = (np.number, int, float)
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_csv(
    path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    """Write UTF-8 CSV, with numbers in full and None as an empty cell.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> str:
    text = "" if value is None else str(value)
    if isinstance(value, _NUMBERS):
        return text
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def write_run(folder: Path, command: str, settings: Mapping[str, Any], **facts: Any) -> None:
    """Write `run.json`. Call it last: it lists the files that are in the folder.

    Args:
        folder: The folder that `output_folder` gave.
        command: The command's name.
        settings: What is needed to repeat the run; its "seed" is also stored at the top level.
        **facts: More top-level entries, such as the outcome.
    """
    packages = ("jaxsvi", "jax", "jaxlib", "numpy", "scipy", "matplotlib")
    names = sorted(set(os.listdir(folder)) - {RUN_FILE})
    record = {
        "format": RUN_FORMAT,
        "format_version": RUN_VERSION,
        "command": command,
        "seed": settings.get("seed"),
        "settings": settings,
        **facts,
        "versions": {"python": platform.python_version(), **{p: _version(p) for p in packages}},
        "files": names,
        "sha256": {name: digest(folder / name) for name in names},
    }
    (folder / RUN_FILE).write_text(json.dumps(_jsonable(record), indent=2) + "\n", encoding="utf-8")


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:  # run from a folder, without an install
        return None


def _jsonable(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None  # JSON has no NaN
    return value if value is None or isinstance(value, int | float | str) else str(value)
