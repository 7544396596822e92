"""A section of a problem file that lists named things and their numbers."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxsvi._core.checks import quoted
from jaxsvi.files.layout import read_sheet
from jaxsvi.files.names import Names, keyword
from jaxsvi.files.numerals import Rule, check_numbers
from jaxsvi.files.problems.entry import Entry
from jaxsvi.files.problems.values import listed_names, vector


class Group:
    """A section about named things, such as [firms]. Its `file` may hold any key as a column.

    Args:
        entry: The section.
        what: One of the things, such as "firm".
        keys: The section's keys that hold numbers.
        ends: The names of each column that identifies the things, in place of `pairs` or names.

    Attributes:
        given: The things' names, from `names` or the file's name column; None if there are none.
        sheet: The file, if there is one.
        ends: Those columns of it.
    """

    def __init__(
        self, entry: Entry, what: str, keys: Sequence[str], ends: Sequence[Sequence[str]] = ()
    ) -> None:
        listing = ("names", "pairs") if ends else ("names",)
        self.entry, self.sheet = entry.only(*listing, "file", *keys), None
        self._columns: dict[str, tuple[str, np.ndarray]] = {}
        given, source = entry.get("names"), entry.get("file")
        self.given = listed_names(given, what) if given else None
        if source is None:
            return
        if given:
            raise given.error(f"{entry.name} has both names and a file; the file gives the names")
        asked = [column.text() for column in _column_references(entry)]
        known = ["name", what, *keys, *asked, *(name for names in ends for name in names)]
        self.sheet = sheet = read_sheet(source.table(), known)
        found = {keyword(name): sheet.find(name) for name in asked}
        found |= {key: at for key in keys if (at := sheet.find_optional(key)) is not None}
        at = sheet.find_optional("name") if ends else sheet.find("name", what, "names")
        if at is not None:
            self.given = Names.checked(sheet.cells(at), what, sheet.error)
        self.ends = [sheet.names(sheet.find(*names)) for names in ends]
        if found:
            numbers = sheet.numbers(list(found.values()))
            sheet.refuse_summaries(numbers, list(found.values()))
            self._columns = {
                key: (f"column {quoted(key)}", numbers[:, i]) for i, key in enumerate(found)
            }
        sheet.account()

    @property
    def names(self) -> Names:
        """The things' names, which the section must give."""
        if self.given is None:
            raise self.entry.error(f"{self.entry.name} needs 'names', or a 'file' that has them")
        return self.given

    def column(self, key: str, rule: Rule) -> np.ndarray | None:
        """A column of the section's file, if there is one."""
        if self.sheet is None or keyword(key) not in self._columns:
            return None
        label, values = self._columns[keyword(key)]
        check_numbers(self.sheet.path, values[:, None], self.sheet.lines, [label], [rule])
        return values

    def read(self, entry: Entry, rule: Rule, rest: float | None = None) -> Any:
        """`vector`, which may also be `{ column = "..." }`."""
        if not entry.has_text("column"):
            return vector(entry, self.names, rule, rest)
        if (values := self.column(entry.only("column")["column"].text(), rule)) is None:
            raise entry.error(f"{entry.name} names a column, but {self.entry.name} has no file")
        return values

    def own(self, key: str) -> Entry | None:
        """The value of a key in the section itself, which the file must not give as well."""
        entry = self.entry.get(key)
        if entry and key in self._columns:
            raise entry.error(f"{entry.name} is also a column of the file; keep one")
        return entry

    def values(self, key: str, rule: Rule, default: float | None = None) -> Any:
        """A number for each name, from the section, its file or the default."""
        if entry := self.own(key):
            return self.read(entry, rule, default)
        if (values := self.column(key, rule)) is not None:
            return values
        if default is None:
            where = ", as a key or as a column of its file" if self.sheet else ""
            raise self.entry.error(f"{self.entry.name} needs {quoted(key)}{where}")
        return np.full(len(self.names), default)


def _column_references(entry: Entry) -> Iterator[Entry]:
    for key, value in entry.value.items():
        if isinstance(value, dict):
            yield from _column_references(entry.child(key))
        elif keyword(key) == "column" and isinstance(value, str):
            yield entry.child(key)
