"""Problem files: TOML that states a problem as data. Each kind has a module here."""

from pathlib import Path
from typing import NamedTuple

from jaxsvi.files.problems import affine, bandwidth, cournot
from jaxsvi.files.problems.entry import Document, Entry
from jaxsvi.files.problems.toml import parse_toml
from jaxsvi.files.rows import Dialect
from jaxsvi.files.text import FilePath, decode, file_error, read_bytes
from jaxsvi.models.answer import Labels
from jaxsvi.problem import Problem

VERSION = 1
MAX_BYTES = 32 * 2**20
KINDS = {"cournot": cournot, "bandwidth": bandwidth, "affine": affine}

_COMMON = ("version", "kind", "title", "encoding", "decimal")


class ProblemFile(NamedTuple):
    """All that a problem file says."""

    kind: str
    title: str
    problem: Problem
    labels: Labels


def read_problem(
    path: FilePath, *, encoding: str | None = None, decimal: str | None = None
) -> Problem:
    """Read a problem file, as `jaxsvi solve` does. The file is data: it runs no code.

    `jaxsvi example KIND --out DIR` writes one to start from. Files that it names are looked for
    from its own folder. Numbers become float32 unless `jax_enable_x64` is on.

    Args:
        path: A TOML file whose `kind` is "cournot", "bandwidth" or "affine".
        encoding: The code page of those of its files that are not Unicode.
        decimal: "." or ",", for a table whose only clue is a number such as 1,234.

    Returns:
        The model's `Problem`, with its names and a `start`, ready for `solve` or `compare`.

    Raises:
        InputError: With the file, the line and the cause.
    """
    return read_problem_file(path, Dialect(encoding, decimal)).problem


def read_problem_file(path: FilePath, dialect: Dialect) -> ProblemFile:
    """`read_problem`, with what the command needs to label the answer."""
    content, text = parse_toml(path, decode(path, read_bytes(path, MAX_BYTES), dialect.encoding))
    if not content:
        raise file_error(path, None, "the file is empty; `jaxsvi example` writes one to start from")
    document = Document(Path(path), text, dialect)
    root = Entry(document, (), content)
    # A newer file may have keys that this version lacks, so its version is read before them.
    if (version := root.get("version")) and version.value not in (VERSION, str(VERSION)):
        raise version.wrong(f"{VERSION}, the only format that this jaxsvi reads")
    root.only(*_COMMON, *(section for module in KINDS.values() for section in module.SECTIONS))
    if version is None:
        raise file_error(path, 1, f"the file must start with: version = {VERSION}")
    kind = root["kind"].choice(KINDS)
    root.only(*_COMMON, *KINDS[kind].SECTIONS)

    encoding, decimal, title = (root.get(key) for key in ("encoding", "decimal", "title"))
    if decimal and decimal.text() not in (".", ","):
        raise decimal.wrong('"." or ","')
    document.dialect = Dialect(
        dialect.encoding or (encoding.text() if encoding else None),
        dialect.decimal or (decimal.text() if decimal else None),
    )
    heading = title.text() if title else ""
    problem, labels = KINDS[kind].build(root)
    return ProblemFile(kind, heading, problem, labels)
