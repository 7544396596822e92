"""Tell a table's title, header and data apart, from its first rows."""

import collections
import itertools
import re
from collections.abc import Callable
from typing import TypeAlias

from jaxsvi.files.names import keyword, without_point
from jaxsvi.files.numerals import NO_VALUE, is_numeral
from jaxsvi.files.rows import SAMPLE_ROWS, Dialect, split_rows
from jaxsvi.files.text import FilePath, file_error

_Sample: TypeAlias = list[tuple[int, list[str]]]

_CORNER = re.compile(r"(name|id|index|scenario|firm|market|year|zone|taz|node|from|origin)s?(_id)?")
_WHOLE, _YEAR = re.compile("[0-9]{1,18}"), re.compile("(19|20|21)[0-9]{2}")
_COMMA_NUMBER = re.compile(r"[^,]+(,[0-9][^,]*)?")
_LEADING_COMMENTS = re.compile(r"(?:[ \t]*+(?:#.*)?\n)*+")


def extent(cells: list[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return next(i for i in range(len(cells), 0, -1) if cells[i - 1])


def header_extent(sample: _Sample) -> int:
    """The header's extent, with a last column of names that has no name itself."""
    top, *rows = (cells for _, cells in sample)
    end = extent(top)
    full = all(len(row) > end and row[end] and not is_numeral(row[end]) for row in rows)
    return end + (len(top) > end and full)


def usual_width(sample: _Sample) -> int:
    """The commonest extent of the rows of data. Titles lead, so only the later half counts."""
    data = [cells for _, cells in sample if _is_data(cells)] or [sample[-1][1]]
    widths = collections.Counter(map(extent, data[(len(data) - 1) // 2 :]))
    return max(widths, key=lambda width: (widths[width], width))


def uncomment_header(text: str, is_known: Callable[[str], bool]) -> str:
    """Bring back a header that is written as a comment, as `numpy.savetxt` writes it."""
    comments = text[: next(_LEADING_COMMENTS.finditer(text, 0, 2**16)).end()].rstrip()
    start = comments.rfind("\n") + 1
    last = comments[start:].lstrip("# \t")
    words = re.split("[,;\t]", last) if re.search("[,;\t]", last) else last.split()
    below = text[len(comments) : len(comments) + 2**16].lstrip().partition("\n")[0]
    if words and all(map(is_known, words)) and not any(map(is_known, re.split("[,;\t]", below))):
        return text[:start] + last + text[len(comments) :]
    return text


def is_one_column(path: FilePath, text: str, dialect: Dialect) -> bool:
    """Whether the commas are all decimal ones, in a table that needs no separator."""
    rows = itertools.islice(split_rows(path, text[: 2**20].replace('"', "'"), ";"), SAMPLE_ROWS)
    cells = [row[0] for _, row in rows]
    body = list(itertools.dropwhile(lambda cell: not is_numeral(cell), cells))
    above = cells[: len(cells) - len(body)]
    headed = "," not in above[-1] if above else dialect.decimal == ","
    return bool(body) and headed and all(map(_COMMA_NUMBER.fullmatch, body))


def find_start(
    path: FilePath, sample: _Sample, is_known: Callable[[str], bool]
) -> tuple[int, bool]:
    """The first row of the table, and whether it is a header. The rows above it are a title."""
    rows, width = [cells for _, cells in sample], usual_width(sample)
    counts = [sum(map(is_known, row)) for row in rows]
    needed = min(width, 2)
    if max(counts) >= needed:
        first, has_header = next(i for i, n in enumerate(counts) if n >= needed), True
    else:
        full = (i for i, row in enumerate(rows) if _is_data(row) and extent(row) >= width)
        first = next(full, 1)
        while first and _is_data(rows[first - 1]):
            first -= 1
        has_header = first > 0 and (extent(rows[first - 1]) >= needed or len(rows) == 1)
        first -= has_header
        if has_header and first and sum(map(bool, rows[first - 1])) >= width > 1:
            cause = "this row and the next could both be the header; keep one"
            raise file_error(path, sample[first - 1][0], cause)
        has_header = has_header or _is_index(rows[first:])
    for line, row in sample[:first]:
        if _is_data(row) and (extent(row) >= width or is_numeral(row[0])):
            cause = f"a row of data stands above the table on line {sample[first][0]}"
            raise file_error(path, line, f"{cause}; move it, or start it with '# '")
    return first, has_header


def _is_data(cells: list[str]) -> bool:
    return any(map(is_numeral, cells)) or all(map(NO_VALUE.fullmatch, cells))


def _is_index(rows: list[list[str]]) -> bool:
    """Whether the first row is whole numbers that label the columns, as years and zones do.

    They repeat the rows' labels; or they rise, and are years or stand beside a corner's name.
    """
    corner, *top = map(without_point, rows[0][: extent(rows[0])])
    below = [without_point(row[0]) for row in rows[1:]]
    if is_numeral(corner) or not (top and below and all(below) and all(map(_WHOLE.fullmatch, top))):
        return False
    if len(top) > 1 and set(below) <= set(top):
        return True
    gaps = {int(b) - int(a) for a, b in itertools.pairwise(top)}
    years = [all(map(_YEAR.fullmatch, row[1 : 1 + len(top)])) for row in rows[:2]]
    is_corner = not corner or _CORNER.fullmatch(re.split(r"_?[\\/]", keyword(corner))[0])
    return min(gaps, default=1) > 0 and bool(is_corner or (len(gaps) == 1 and years[0] > years[1]))
