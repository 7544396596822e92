"""Reading a long table of scenarios, beside pandas."""

import tempfile
import tracemalloc
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness.page import figure, table, times
from benchmarks.harness.timing import timed
from jaxsvi.files import read_scenarios

_TURNS = 5  # for each reader, so that a slow spell of the machine does not fall on one alone
_FORMS = {
    "every digit": ({}, False),
    "two decimals, and labels": ({"float_format": "%.2f"}, True),
    "semicolons and decimal commas": ({"float_format": "%.4f", "sep": ";", "decimal": ","}, True),
}


def _row(path: Path, form: str, count: int) -> list[str]:
    options, has_labels = _FORMS[form]
    frame = pd.DataFrame(np.random.default_rng(0).normal(50, 20, (count, 5)), columns=list("abcde"))
    frame.index = pd.Index([f"s{i}" for i in range(count)], name="case")
    frame.to_csv(path, index=has_labels, **options)
    dialect = {name: options[name] for name in options.keys() & {"sep", "decimal"}}
    readers = lambda: read_scenarios(path), lambda: pd.read_csv(path, **dialect)
    turns = zip(*([*map(timed, readers)] for _ in range(_TURNS)), strict=True)
    ours, theirs = (min(timings, key=lambda timing: timing.run) for timings in turns)
    np.testing.assert_allclose(ours.value.rows, theirs.value[list("abcde")], rtol=1e-9)
    tracemalloc.start()
    read_scenarios(path)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    figures = map(figure, (ours.run, peak, theirs.run))
    return [form, f"{count:,}", *figures, times(ours.run / theirs.run)]


def scenarios(options: Namespace) -> str:
    counts = [1000] if options.quick else [100_000, 1_000_000]
    with tempfile.TemporaryDirectory() as scratch:
        rows = [_row(Path(scratch, "table.csv"), form, n) for form in _FORMS for n in counts]
    return table(
        "Scenarios of five numbers",
        ["numbers", "rows", "jaxsvi (s)", "peak memory (MB)", "pandas (s)", "jaxsvi / pandas"],
        rows,
        "`read_scenarios` beside `pandas.read_csv`, which is told the separator and the decimal "
        "mark, and from version 3.1 uses every core. jaxsvi uses up to four. Memory is what the "
        "call allocates, apart from Arrow's. Thousands marks, currency signs, empty lines between "
        "rows, and workbooks are read cell by cell, which is much slower.",
    )


PARTS = (scenarios,)
