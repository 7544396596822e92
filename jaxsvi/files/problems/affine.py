"""Problem files of the kind "affine"."""

from typing import Any

import numpy as np

from jaxsvi import models, sets
from jaxsvi._core.checks import quoted
from jaxsvi.files.matrix import Grid
from jaxsvi.files.names import Names
from jaxsvi.files.numerals import FINITE, LOWER_BOUND, UPPER_BOUND
from jaxsvi.files.problems.entry import Entry
from jaxsvi.files.problems.group import Group
from jaxsvi.files.problems.uncertainty import quantity
from jaxsvi.files.problems.values import MAX_VARIABLES, cut_short, dense, grid_of, matrix, vector
from jaxsvi.files.rows import MAX_CELLS
from jaxsvi.models.affine import WithRowNames
from jaxsvi.models.answer import Labels
from jaxsvi.noise import Distribution
from jaxsvi.problem import Problem

SECTIONS = ("matrix", "variables", "constraints")

MAX_CONSTRAINTS = 10_000

_KEYS = ("offset", "lower", "upper")
_SENSES = {"at_most": UPPER_BOUND, "at_least": LOWER_BOUND, "equals": FINITE}


def build(root: Entry) -> tuple[Problem, Labels]:
    """The problem, and the names of its variables."""
    variables = Group(section := root["variables"], "variable", _KEYS)
    grid = grid_of(root["matrix"])
    root["matrix"].check_limit("variables", MAX_VARIABLES, grid.values.shape[1])
    variables.given = names = variables.given or _own_names(root["matrix"], grid)
    values = matrix(root["matrix"], grid, names, names)
    offset = quantity(variables, "offset")

    lower = variables.values("lower", LOWER_BOUND, -np.inf)
    upper = variables.values("upper", UPPER_BOUND, np.inf)
    if (lower > upper).any():
        at = int((lower > upper).argmax())
        cause = f"{quoted(names.all[at])} has lower = {lower[at]:g} above upper = {upper[at]:g}"
        raise variables.sheet.error(at, cause) if variables.sheet else section["upper"].error(cause)
    feasible: sets.Set = sets.Box(lower, upper)
    entry = root.get("constraints")
    rows, row_names = _constraints(entry, variables) if entry else ({}, ())
    if entry and rows:
        with entry.blamed():
            feasible = sets.Polyhedron(**rows, lower=lower, upper=upper)

    fixed, noise = (0.0, offset) if isinstance(offset, Distribution) else (offset, None)
    with root.blamed():
        problem = models.affine(values, fixed, noise=noise, feasible=feasible, names=names.all)
    labels = Labels("value", (("variable", names.all),))
    return WithRowNames(**vars(problem), rows=row_names), labels


def _own_names(entry: Entry, grid: Grid) -> Names:
    """The names on the matrix itself, or else x1, x2 and so on."""
    height, width = grid.values.shape
    if height != width:
        hint = cut_short(entry, height, width)
        raise entry.error(f"the matrix must be square, and is {height:,} × {width:,}{hint}")
    if labels := grid.columns or grid.rows:
        return Names.checked(labels.texts, "variable", labels.blame)
    return Names((f"x{i + 1}" for i in range(width)), "variable")


def _constraints(entry: Entry, variables: Group) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The arguments of `Polyhedron` for every [[constraints]] table, and the names of its rows."""
    below: list[tuple[np.ndarray, np.ndarray, list[str]]] = []
    equal: list[tuple[np.ndarray, np.ndarray, list[str]]] = []
    count = 0
    for number, item in enumerate([entry] if isinstance(entry.value, dict) else entry.items(), 1):
        item.only("name", "coefficients", "matrix", *_SENSES)
        if bool(item.get("coefficients")) == bool(table := item.get("matrix")):
            raise item.error("a constraint needs either 'coefficients' or 'matrix'")
        if not any(map(item.get, _SENSES)):
            raise item.error("a constraint needs 'at_most', 'at_least' or 'equals'")
        row = None if table else variables.read(item["coefficients"], FINITE, 0.0)
        grid = grid_of(table) if table else Grid(np.array([row]))
        count += grid.values.shape[0]
        item.check_limit("rows", MAX_CONSTRAINTS, count)
        item.check_limit("numbers", MAX_CELLS, count, len(variables.names))
        rows = dense(item, matrix(table or item, grid, None, variables.names))
        names = Names(map(str, range(1, len(rows) + 1)), "row")
        if grid.rows:
            names = Names.checked(grid.rows.texts, "row", grid.rows.blame)
        title = str(name.value) if (name := item.get("name")) else f"constraint {number}"
        titles = [f"{title}, {row}" for row in names.all] if table else [title]
        for sense, rule in _SENSES.items():
            if side := item.get(sense):
                sign, ends = -1 if sense == "at_least" else 1, vector(side, names, rule)
                named = [f"{title} ({sense.replace('_', ' ')})" for title in titles]
                (equal if sense == "equals" else below).append((sign * rows, sign * ends, named))
    arguments = {
        key: np.concatenate(parts)
        for keys, blocks in ((("A", "b"), below), (("Aeq", "beq"), equal))
        for key, parts in zip(keys, zip(*blocks, strict=True), strict=False)
    }
    return arguments, tuple(name for *_, named in below + equal for name in named)
