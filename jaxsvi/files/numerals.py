"""Numbers as people write them: decimal commas, thousands marks, currencies, other minus signs."""

import array
import contextlib
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsvi._core.checks import quoted
from jaxsvi.files.text import FilePath, file_error

_Rows = Iterable[tuple[int, Sequence[str]]]


class Rule(NamedTuple):
    """What the numbers of a column or of a key must be."""

    holds: Callable[[Any], Any]
    wanted: str


ANY = Rule(lambda v: v == v, "a number")
FINITE = Rule(np.isfinite, "finite")
POSITIVE = Rule(lambda v: np.isfinite(v) & (v > 0), "positive and finite")
NON_NEGATIVE = Rule(lambda v: np.isfinite(v) & (v >= 0), "finite and not negative")
LOWER_BOUND = Rule(lambda v: v < np.inf, "finite or -inf")
UPPER_BOUND = Rule(lambda v: v > -np.inf, "finite or inf")

MINUS_SIGNS = "\u2212\u2010\u2011\u2012\u2013"
_SPELLING = str.maketrans({**dict.fromkeys(MINUS_SIGNS, "-"), "’": "'", "∞": "inf", "\u200b": ""})
_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER = {".": ",", ",": "."}
_NUMERAL = {
    mark: re.compile(
        rf"([+-]?) ?(?=[{mark}]?[0-9])"
        rf"([1-9][0-9]{{0,2}}([{other} '])[0-9]{{3}}(?:\3[0-9]{{3}})*|[0-9]*)"
        rf"(?:[{mark}]([0-9]*))?(?:[ed]([+-]?[0-9]+))?( ?%)?"
    )
    for mark, other in _OTHER.items()
}
_INFINITY = re.compile(r"[+-]?inf(inity)?")
_CURRENCY = re.compile(r"^([+-]?) ?[$€£¥₹₽] ?| ?[$€£¥₹₽]$")
# As accountants write a loss: (5) or 5.00-. With no mark, 65- may be a range with no end.
_LOSS = re.compile(r"\(([^+-]*)\)|([^+-]*[.,][0-9]+)-")
NO_VALUE = re.compile(r"|-+|n/?a|nan|null|none|#n/a|#.*[!?]", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(?:[<>~≈]|[A-Z]{3} ) ?-?[0-9][0-9., ]*|-?[0-9][0-9.,\s]*\s[^\d\s]{1,8}")
# Rows that `float` can read unaided, by the decimal mark that the file has shown so far.
_PLAIN = {mark: re.compile(rf"[0-9eE+\-{mark or ''}]*").fullmatch for mark in (None, *_MARK_NAMES)}


def _readings(cell: str) -> dict[str, float]:
    """The value of a cell under each decimal mark that makes sense of it."""
    # NFKC reads full-width digits and odd spaces, but would also turn 10² into 102.
    if not cell.isascii() and any(unicodedata.category(c) == "No" for c in cell):
        return {}
    cell = unicodedata.normalize("NFKC", cell).translate(_SPELLING).strip().lower()
    if loss := _LOSS.fullmatch(cell):
        cell = "-" + "".join(loss.groups(""))
    cell = _CURRENCY.sub(r"\1", cell, count=1)
    if _INFINITY.fullmatch(cell):
        return dict.fromkeys(_NUMERAL, float(cell))
    found = {}
    for mark, pattern in _NUMERAL.items():
        if match := pattern.fullmatch(cell):
            sign, whole, group, fraction, exponent, percent = match.groups("")
            if not (group and exponent):
                value = float(f"{sign}{whole.replace(group, '')}.{fraction}e{exponent or 0}")
                found[mark] = value / 100 if percent else value
    return found


def is_numeral(cell: str) -> bool:
    """Whether a cell is a number under some convention."""
    return bool(_readings(cell))


def mark_shown(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in one way only."""
    return next((next(iter(found)) for found in map(_readings, cells) if len(found) == 1), None)


def is_spoilt_number(cell: str) -> bool:
    """Whether a cell is meant as a number and is not one, like "n/a", "<5" or "12 kg"."""
    return bool(NO_VALUE.fullmatch(cell) or _WITH_UNIT.fullmatch(cell))


class Numerals:
    """The numbers of one file, all read with one decimal mark.

    A cell such as 1,234 is settled by any other that can be read in one way only. Failing that,
    `assumed` gives the mark by the sign in the doubtful cells, or None to refuse them.
    """

    def __init__(self, path: FilePath, assumed: Mapping[str, Any], mark: str | None = None) -> None:
        self._path, self._assumed, self.mark, self._witness = path, assumed, mark, ""

    @property
    def described(self) -> str:
        return f"decimal {_MARK_NAMES[self.mark]}" if self.mark else "whole numbers"

    def read(self, rows: _Rows, labels: Sequence[str], optional: Sequence[bool] = ()) -> np.ndarray:
        """Each row's line and cells, as a float64 array with a column for each label.

        A cell in an `optional` column may be empty, and is then NaN.
        """
        self.mark, values = None, array.array("d")
        doubtful: dict[str, tuple[int, str]] = {}
        currencies: dict[str, str] = {}
        places, with_comma = array.array("q"), array.array("d")
        for line, cells in rows:
            if _PLAIN[self.mark]("".join(cells)):
                with contextlib.suppress(ValueError):  # the careful reading says what is wrong
                    values.fromlist([float(cell.replace(",", ".")) for cell in cells])
                    continue
            for cell, label, may_lack in itertools.zip_longest(cells, labels, optional):
                if may_lack and cell in ("", "NaN"):
                    values.append(np.nan)
                    continue
                found = self._checked(line, cell, label, currencies)
                if self.mark is None and found["."] != found[","]:
                    doubtful.setdefault("," if "," in cell else ".", (line, cell))
                    places.append(len(values))
                    with_comma.append(found[","])
                values.append(found[self.mark or "."])
        for sign, (line, cell) in doubtful.items() if self.mark is None else ():
            if (assumed := self._assumed[sign]) is None:
                low, high = sorted(_readings(cell).values(), key=abs)
                cause = f"could be {low:g} or {high:g}, and no other number shows which"
                fix = "name the decimal mark (--decimal , or --decimal . ; decimal= in Python)"
                raise file_error(self._path, line, f"{quoted(cell)} {cause}; {fix}")
            self.mark = assumed if sign == min(doubtful) else self.mark
        numbers = np.array(values)
        if doubtful and self.mark == ",":
            numbers[np.array(places)] = with_comma
        return numbers.reshape(-1, len(labels))

    def _checked(
        self, line: int, cell: str, label: str, currencies: dict[str, str]
    ) -> dict[str, float]:
        """The readings of a cell that agrees with those before it."""
        if not (found := _readings(cell)):
            cause = f"is {quoted(cell)}, which is not a number" if cell else "is missing"
            raise file_error(self._path, line, f"{label} {cause}")
        for sign in filter(lambda c: unicodedata.category(c) == "Sc", cell):
            if currencies.setdefault(label, sign) != sign:
                cause = f"{label} has both {currencies[label]} and {sign}; write it in one currency"
                raise file_error(self._path, line, cause)
        if self.mark is None and len(found) == 1:
            self.mark, self._witness = next(iter(found)), f"{quoted(cell)} on line {line}"
        if self.mark is not None and self.mark not in found:
            cause = f"{quoted(cell)} does not fit the {self.described} of {self._witness}"
            raise file_error(self._path, line, f"{cause}; write every number in one way")
        return found


def check_numbers(
    path: FilePath,
    numbers: np.ndarray,
    lines: Sequence[int],
    labels: Sequence[str],
    rules: Sequence[Rule],
) -> None:
    """Raise at a number that breaks the rule of its column. NaN stands for an empty cell."""
    for column, label, rule in zip(numbers.T, labels, rules, strict=False):
        if not (good := rule.holds(column) | np.isnan(column)).all():
            row = int(good.argmin())
            cause = f"{label} must be {rule.wanted}, got {column[row]:g}"
            raise file_error(path, lines[row], cause)
