"""Vectors and matrices in a problem file: written out, given by name, or kept in another file."""

from typing import Any

import numpy as np

from jaxsvi._core.checks import quoted, suggestion
from jaxsvi.files.matrix import Grid, read_grid
from jaxsvi.files.names import Blame, Names, keyword
from jaxsvi.files.numerals import FINITE, Rule, is_numeral
from jaxsvi.files.problems.entry import Entry
from jaxsvi.files.rows import MAX_CELLS

MAX_VARIABLES = 4_000_000

_FORMS = ("distribution", "scenarios", "column")


def item_blame(entry: Entry) -> Blame:
    """Errors at the items of a list, or at the keys of a table."""
    keys = list(entry.value) if isinstance(entry.value, dict) else range(len(entry.value))
    return lambda i, cause: (entry if i is None else entry.child(keys[i])).error(
        f"{entry.name}: {cause}"
    )


def listed_names(entry: Entry, what: str) -> Names:
    """A list of distinct names."""
    return Names.checked([item.text() for item in entry.items()], what, item_blame(entry))


def is_file(entry: Entry) -> bool:
    """Whether a value names a file. A number in quotes does not."""
    return isinstance(entry.value, str) and not is_numeral(entry.value)


def cut_short(entry: Entry, found: int, wanted: int) -> str:
    return "; is its file cut short?" * (is_file(entry) and found < wanted)


def vector(entry: Entry, names: Names, rule: Rule = FINITE, rest: float | None = None) -> Any:
    """A number for each name: one for all, a list, a table by name, or a file.

    A table by name may leave some out if `rest` gives their value.
    """
    if isinstance(entry.value, dict):
        keys = list(entry.value)
        for key in keys:
            if isinstance(entry.value[key], str) and names.find(key) is None:
                hint = suggestion(key, [*_FORMS, *names.all])
                cause = "cannot be used here" if keyword(key) in _FORMS else f"is unknown; {hint}"
                raise entry.child(key).error(f"{quoted(key)} in {entry.name} {cause}")
        values = np.full(len(names), rest, float)
        at = names.positions(keys, item_blame(entry), partial=rest is not None)
        values[at] = [entry.child(key).number(rule) for key in keys]
        return values
    if isinstance(entry.value, list):
        values = entry.numbers(rule)
    elif is_file(entry):
        values = _from_column(entry, read_grid(entry.table(), rule, True), names)
    else:
        return np.full(len(names), entry.number(rule))
    if len(values) != len(names):
        cause = f"{entry.name} has {len(values):,} numbers for {len(names):,} {names.what}s"
        raise entry.error(cause + cut_short(entry, len(values), len(names)))
    return values


def _from_column(entry: Entry, grid: Grid, names: Names) -> np.ndarray:
    """The one column or the one row of a file."""
    height, width = grid.values.shape
    if min(height, width) > 1:
        raise entry.error(f"{entry.name} must be one column or row, got {height:,} × {width:,}")
    return dense(entry, grid.ordered(*([names, None] if width == 1 else [None, names]))).ravel()


def grid_of(entry: Entry, rule: Rule = FINITE) -> Grid:
    """A matrix, as a list of rows or in a file."""
    if is_file(entry):
        return read_grid(entry.table(), rule)
    if not isinstance(entry.value, list) or not entry.value:
        raise entry.wrong("a list of rows, or a file's name")
    rows = [item.numbers(rule) for item in entry.items()]
    for i, row in enumerate(rows):
        if len(row) != len(rows[0]):
            cause = f"has {len(row)} numbers, and the first has {len(rows[0])}"
            raise entry.child(i).error(f"this row of {entry.name} {cause}")
    return Grid(np.array(rows))


def matrix(entry: Entry, grid: Grid, rows: Names | None, columns: Names) -> Any:
    """A grid's values in the order of the names, checked to have a row and a column for each."""
    values = grid.ordered(rows, columns)
    (height, width), wanted = values.shape, (len(rows) if rows else values.shape[0], len(columns))
    if (height, width) != wanted:
        cause = f"{entry.name} is {height:,} × {width:,}, and must be {wanted[0]:,} × {wanted[1]:,}"
        raise entry.error(cause + cut_short(entry, height, wanted[0]))
    return values


def dense(entry: Entry, values: Any) -> np.ndarray:
    """A matrix that may be sparse, as a NumPy array."""
    entry.check_limit("numbers", MAX_CELLS, *values.shape)
    return values if isinstance(values, np.ndarray) else values.toarray()
