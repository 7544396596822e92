"""The columns of a long table by pandas' parser, where it must agree with our careful reading.

That parser fills a short row, skips no comment and knows one way to write a number. So it is
trusted only if every line is one whole row, and a column of numbers only if all are plain.
"""

import csv
import io
import itertools
import re
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jaxsvi.files.numerals import is_numeral, mark_shown
from jaxsvi.files.rows import CELL, lines_of
from jaxsvi.files.sources import Source

LONG = 20_000  # rows, from which it is worth importing pandas
_BLOCK = 2**19  # characters of a column for a thread, enough to hide pandas' fixed cost of a call
_THREADS = 4  # a laptop's cores
Parsed = tuple[list[Any], str | None]  # columns, as float64 arrays or Series of texts; and the mark
_COMMENT = re.compile(r"\n\s*(?:#|```)")


def parse(
    source: Source, first_line: int, count: int, sample: list[list[str]], separators: int
) -> Parsed | None:
    """The `count` lines from `first_line` on, which start with the rows of `sample`; or None.

    `separators` is the number of those in the whole text.
    """
    text, separator, width = source.text, source.separator or "", len(sample[0])
    if count < LONG or not separator.isascii() or separator == " ":
        return None
    start = sum(map(len, itertools.islice(lines_of(text), first_line - 1)))
    has_comments = ("#" in text or "`" in text) and _COMMENT.search(text, max(start - 1, 0))
    is_ragged = separators - text.count(separator, 0, start) != count * (width - 1)
    numeric = [all(is_numeral(row[i]) for row in sample) for i in range(width)]
    if has_comments or is_ragged or not any(numeric):
        return None
    mark = mark_shown(cell for row in sample for cell in itertools.compress(row, numeric))
    if mark is None and source.dialect.assumed(separator)["."] == ".":
        mark = "."
    import pandas

    cuts = [text.find("\n", at) + 1 or len(text) for at in range(start, len(text), _BLOCK * width)]
    spans = [slice(a, b) for a, b in itertools.pairwise([start, *cuts[1:], len(text)]) if a < b]
    with ThreadPoolExecutor(_THREADS) as pool:
        parts = list(pool.map(lambda span: _frame(text[span], separator, mark, numeric), spans))
    if any(part is None for part in parts) or sum(map(len, parts)) != count:
        return None
    frame = pandas.concat(parts, ignore_index=True)
    return [frame[i].to_numpy(float) if n else frame[i] for i, n in enumerate(numeric)], mark


def _frame(text: str, separator: str, mark: str | None, numeric: list[bool]) -> Any:
    """None unless each column of numbers is plain. With no mark, plain means whole."""
    import pandas

    options: dict[str, Any] = {"sep": separator, "decimal": mark or ".", "header": None}
    options |= {"na_filter": False, "skip_blank_lines": False, "low_memory": False}
    texts = {i: object for i, is_number in enumerate(numeric) if not is_number}
    if separator == CELL:
        options |= {"sep": "\x1f", "quoting": csv.QUOTE_NONE}
    if tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1):  # which misses the last digit
        options["float_precision"] = "round_trip"
    try:
        data = text.rstrip("\n").replace(CELL, "\x1f").encode()
        frame = pandas.read_csv(io.BytesIO(data), **options)  # far quicker with no dtype
        if any(pandas.api.types.infer_dtype(frame.get(i, [])) != "string" for i in texts):
            frame = pandas.read_csv(io.BytesIO(data), dtype=texts, **options)
    except ValueError:
        return None
    numbers = [frame[i] for i in itertools.compress(frame, numeric)]
    is_plain = all(v.dtype.kind in ("if" if mark else "i") and not v.hasnans for v in numbers)
    return frame if is_plain and frame.shape[1] == len(numeric) else None
