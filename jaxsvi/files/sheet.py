"""A table whose layout is known: its columns by name, as names or as numbers."""

import difflib
import functools
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from jaxsvi._core.checks import InputError, quoted
from jaxsvi.files.names import keyword, name_fault, spellings, tidy
from jaxsvi.files.numerals import Numerals, Rule, check_numbers, is_numeral, is_spoilt_number
from jaxsvi.files.quick import Parsed
from jaxsvi.files.rows import CELL
from jaxsvi.files.sources import Source
from jaxsvi.files.summaries import summary_rows
from jaxsvi.files.text import file_error, tell

_SEPARATORS = {",": "separated by commas, ", ";": "separated by semicolons, ", CELL: ""}
_SEPARATORS |= {"\t": "separated by tabs, ", " ": "separated by spaces, "}
_ONE_WAY = ("directed", "true", "t", "yes", "1", "1.0")
_TWO_WAY = ("undirected", "mutual", "false", "f", "no", "0", "0.0")
_WORD_OR_DATE = re.compile(r"^[A-HJ-Za-hj-z]|^[Ii][^Nn]|[0-9][-:/][0-9]")  # so surely no number
_IDENTIFIES = re.compile(r"(.*_)?(id|index|label|name)")


class Sheet:
    """Rows of one width. It notes which columns are read, and `account` tells of the rest.

    `rows` gives a string for each, with `CELL` between its cells: a string a cell takes ten times
    the memory. The columns of a long table come `parsed`, which mostly spares it those strings.
    """

    def __init__(
        self,
        source: Source,
        header: list[str] | None,
        header_line: int,
        lines: Sequence[int],
        rows: Callable[[], list[str]],
        known: Iterable[str] = (),
        parsed: Parsed | None = None,
    ) -> None:
        self.path, self.separator, self.index = source.path, source.separator, source.labels
        self.header, self.header_line, self.lines = header, header_line, lines
        self._rows, (self._parsed, mark) = functools.cache(rows), parsed or ([], None)
        self._plain = {i for i, column in enumerate(self._parsed) if isinstance(column, np.ndarray)}
        self.width = len(self._parsed) or self._rows()[0].count(CELL) + 1
        self.numerals = Numerals(self.path, source.dialect.assumed(self.separator or " "), mark)
        self.labels: dict[int, str] = {}  # for messages, where a reader has its own words
        self.skipped: list[str] = []  # in words, what is no part of the table
        self._known, self._read = {spellings(name)[1] for name in known}, set[int]()

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, row: int | None, cause: str) -> InputError:
        """An error at a row of data, or with None at the header."""
        return file_error(self.path, self.header_line if row is None else self.lines[row], cause)

    def header_error(self, column: int | None, cause: str) -> InputError:
        return self.error(None, cause)

    def warn(self, row: int | None, cause: str) -> None:
        warnings.warn(str(self.error(row, cause)), stacklevel=3)

    def find(self, *names: str) -> int:
        """The one column that has any of these names, with or without a unit."""
        if (column := self.find_optional(*names)) is None:
            seen = self.header and f"the header has {quoted(', '.join(self.header))}"
            cause = f"no column is named {quoted(names[0])}: {seen or 'there is no header'}"
            raise self.error(None, cause)
        return column

    def find_optional(self, *names: str, slips: bool = True) -> int | None:
        """Like `find`, but None if no column has such a name or looks like a slip for one."""
        header = list(map(spellings, self.header or []))
        for name in names:
            for form, wanted in enumerate([*spellings(name)[:2], spellings(name)[1]]):
                found = [i for i, cell in enumerate(header) if cell[form] == wanted]
                if len(found) > 1:
                    raise self.error(None, f"two columns are named {quoted(name)}; keep one")
                if found:
                    return found[0]
        others = {keyword(c): c for c in self.header or [] if self._known.isdisjoint(spellings(c))}
        for name in names if slips else ():
            for near in difflib.get_close_matches(keyword(name), others, n=1, cutoff=0.8):
                cause = f"unknown column {quoted(others[near])}; did you mean {quoted(name)}?"
                raise self.error(None, cause)
        return None

    def peek(self, column: int) -> Iterator[str]:
        """`cells`, for a column that may yet be left out."""
        if self._parsed and column not in self._plain:
            return map(str.strip, self._parsed[column])
        return (row.split(CELL, column + 1)[column] for row in self._rows())

    def is_filled(self, column: int) -> bool:
        return column in self._plain or any(self.peek(column))

    def is_numeric(self, column: int) -> bool:
        """Whether a column holds a number in any row, or what stands for one in every row."""
        if column in self._plain:
            return True
        if self._parsed:
            others = self._parsed[column][~self._parsed[column].str.contains(_WORD_OR_DATE.pattern)]
        else:
            others = itertools.filterfalse(_WORD_OR_DATE.search, self.peek(column))
        if any(map(is_numeral, others)):
            return True
        return self.is_filled(column) and all(map(is_spoilt_number, self.peek(column)))

    def cells(self, column: int) -> Iterator[str]:
        """A column as it is written."""
        self._read.add(column)
        return self.peek(column)

    def names(self, column: int) -> list[str]:
        """A column of names, tidied."""
        names = list(map(tidy, self.cells(column)))
        for row, name in enumerate(names):
            if fault := name_fault(name):
                raise self.error(row, f"{self.label(column)} {fault}")
        return names

    def flags(self, column: int) -> list[bool]:
        """Whether each link runs one way only."""
        words = [cell.lower() for cell in self.cells(column)]
        for row, word in enumerate(words):
            if word not in _ONE_WAY + _TWO_WAY:
                raise self.error(row, f"{self.label(column)} is {quoted(word)}, not true or false")
        return [word in _ONE_WAY for word in words]

    def numbers(
        self, columns: Sequence[int], rules: Sequence[Rule] = (), may_lack: Sequence[int] = ()
    ) -> np.ndarray:
        """Columns as a float64 array, with NaN for an empty cell of one that `may_lack` a number.

        Ask for all at once: one settles another's decimal mark.
        """
        self._read.update(columns)
        labels = list(map(self.label, columns))
        if self._plain.issuperset(columns):
            numbers = np.array([self._parsed[i] for i in columns]).reshape(-1, len(self)).T
        else:
            split = (row.split(CELL) for row in self._rows())
            rows = zip(self.lines, ([cells[i] for i in columns] for cells in split), strict=True)
            numbers = self.numerals.read(rows, labels, [i in may_lack for i in columns])
        check_numbers(self.path, numbers, self.lines, labels, rules)
        return numbers

    def refuse_summaries(self, numbers: np.ndarray, columns: Sequence[int]) -> None:
        """Raise at a row of totals or the like, among the numbers of these columns."""
        others = sorted(set(range(self.width)) - set(columns))

        def label_of(row: int) -> list[str]:
            cells = [column[row] for column in self._parsed] or self._rows()[row].split(CELL)
            return [text for i in others if (text := str(cells[i]).strip())]

        for row, is_sure in summary_rows(label_of, numbers):
            name = " ".join(["this row", *map(quoted, label_of(row)[:1])])
            if is_sure:
                raise self.error(row, f"{name} sums up the others, and is not data; remove it")
            self.warn(row, f"{name} looks like a total, and is read as data")

    def account(self, spare: Iterable[int] = ()) -> None:
        """Say what was read. Warn of numbers that were not, unless their column is `spare`."""
        names = self.header or [""] * self.width
        left = sorted(set(range(self.width)) - self._read)
        unread = [i for i in left if names[i] or self.is_filled(i)]
        for i in sorted(set(unread) - {*spare, *range(self.index)}):
            identifies = _IDENTIFIES.fullmatch(keyword(names[i])) if names[i] else i == 0
            if not identifies and self.is_numeric(i):
                self.warn(None, f"{self.label(i)} is not used")
        skipped = ", ".join([*self.skipped, *map(self.label, unread)]) or "nothing"
        between = _SEPARATORS.get(self.separator or " ", f"separated by {quoted(self.separator)}, ")
        size = f"{len(self):,} rows, {self.width:,} columns"
        tell(self.path, f"{size}, {between}{self.numerals.described}; skipped {skipped}")

    def label(self, column: int) -> str:
        """What a message calls a column."""
        name = self.header[column] if self.header else ""
        return self.labels.get(column, f"column {quoted(name)}" if name else f"column {column + 1}")
