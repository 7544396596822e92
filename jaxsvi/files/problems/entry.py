"""A value in a problem file, which knows its line and checks its own type."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxsvi._core.checks import InputError, quoted, suggestion
from jaxsvi.files.names import fold, keyword
from jaxsvi.files.numerals import FINITE, Rule
from jaxsvi.files.problems.toml import Place, line_of
from jaxsvi.files.rows import Dialect
from jaxsvi.files.sources import Source, open_source, split_sheet
from jaxsvi.files.text import file_error


@dataclasses.dataclass
class Document:
    """A problem file. `dialect` applies to the files it names."""

    path: Path
    text: str
    dialect: Dialect


@dataclasses.dataclass(frozen=True)
class Entry:
    """The value at a place in a document. Our own keys match in any letter case."""

    document: Document
    place: Place
    value: Any

    @property
    def name(self) -> str:
        """The place as a user would say it, such as firms.cost."""
        keys = [part[:60] for part in self.place if isinstance(part, str)]
        return ".".join(keys) or "the file"

    def error(self, cause: str) -> InputError:
        """An error at this value's line."""
        return file_error(self.document.path, line_of(self.document.text, self.place), cause)

    def wrong(self, wanted: str) -> InputError:
        """The error for a value of another type or range."""
        got = "a table" if isinstance(self.value, dict) else quoted(self.value)
        return self.error(f"{self.name} must be {wanted}, got {got}")

    def check_limit(self, what: str, limit: int, *sizes: int) -> None:
        """Refuse an array of these sizes before it is made. A short file can ask for any size."""
        if math.prod(sizes) > limit:
            count = " × ".join(f"{size:,}" for size in sizes)
            raise self.error(f"{self.name}: {count} {what} are more than the limit of {limit:,}")

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Give this line to the errors of code that knows nothing of files."""
        try:
            yield
        except InputError as error:
            raise self.error(f"{self.name}: {error}") from None

    def child(self, key: str | int) -> "Entry":
        """The value under an exact key or at a position."""
        return Entry(self.document, (*self.place, key), self.value[key])

    def items(self) -> list["Entry"]:
        """The items of a list."""
        if not isinstance(self.value, list):
            raise self.wrong("a list")
        return [self.child(i) for i in range(len(self.value))]

    def only(self, *known: str) -> "Entry":
        """This table, checked to have no other keys, and none twice."""
        if not isinstance(self.value, dict):
            raise self.wrong("a table")
        seen = set()
        for key in self.value:
            if keyword(key) not in known:
                where = f" in {self.name}" if self.place else ""
                cause = f"unknown key {quoted(key)}{where}; {suggestion(key, known)}"
                raise self.child(key).error(cause)
            if keyword(key) in seen:
                raise self.child(key).error(f"{quoted(key)} is given twice")
            seen.add(keyword(key))
        return self

    def get(self, key: str) -> "Entry | None":
        """The value under one of our keys, or None."""
        keys = self.value if isinstance(self.value, dict) else ()
        return next((self.child(given) for given in keys if keyword(given) == key), None)

    def has_text(self, key: str) -> bool:
        """Whether one of our keys holds text. One with a number may be the name of a firm."""
        return (entry := self.get(key)) is not None and isinstance(entry.value, str)

    def __getitem__(self, key: str) -> "Entry":
        if (entry := self.get(key)) is None:
            raise self.error(f"{self.name} needs {quoted(key)}")
        return entry

    def text(self) -> str:
        """A string, without spaces at its ends. A whole number is a name too."""
        if type(self.value) not in (str, int):
            raise self.wrong("text in quotes")
        return str(self.value).strip()

    def choice(self, known: Iterable[str]) -> str:
        """One of our words."""
        word = keyword(self.text()).replace("_", "")
        if word not in known:
            raise self.error(f"unknown {self.name} {quoted(self.value)}; {suggestion(word, known)}")
        return word

    def flag(self) -> bool:
        """true or false."""
        if not isinstance(self.value, bool):
            raise self.wrong("true or false")
        return self.value

    def number(self, rule: Rule = FINITE) -> float:
        """One number."""
        if type(self.value) not in (int, float):
            raise self.wrong("a number" + ", without quotes" * isinstance(self.value, str))
        number = _as_float(self.value)
        if not rule.holds(number):
            raise self.wrong(rule.wanted)
        return number

    def numbers(self, rule: Rule = FINITE) -> np.ndarray:
        """A list of numbers."""
        if not isinstance(self.value, list):
            raise self.wrong("a list of numbers")
        numbers = np.array([_as_float(item) for item in self.value])
        if not (good := rule.holds(numbers)).all():
            self.child(int(good.argmin())).number(rule)
        return numbers

    def file(self) -> Path:
        """A file that exists, named from the problem file's folder, perhaps on Windows."""
        if not isinstance(self.value, str) or not (name := self.text()):
            raise self.wrong("a file's name")
        if min(name) < " ":  # "data\new.csv"
            raise self.wrong("a path written with / or in single quotes")
        file, sheet = split_sheet(name)
        path = self.document.path.parent / os.fspath(file).replace("\\", "/")
        if not os.path.isfile(path):
            can_list = os.access(path.parent, os.R_OK) and path.parent.is_dir()
            beside = os.listdir(path.parent) if can_list else []
            same = [other for other in beside if fold(other) == fold(path.name)]
            if len(same) != 1 or not os.path.isfile(path := path.parent / same[0]):
                hint = f"; {suggestion(path.name, beside)}" if beside and not same else ""
                raise self.error(f"{self.name}: there is no file {quoted(name)}{hint}")
        return path if sheet is None else path.with_name(f"{path.name}#{sheet}")

    def table(self) -> Source:
        """The table in that file."""
        return open_source(self.file(), self.document.dialect)


def _as_float(value: Any) -> float:
    """NaN, which no rule allows, for anything but a number that a float can hold."""
    fits = type(value) is float or (type(value) is int and abs(value) < 1e308)
    return float(value) if fits else math.nan
