"""Solve the problem in a TOML file: a Cournot market, a bandwidth network or an affine problem.

Writes answer.csv (the answer by your names, with intervals and the status), answer.png,
multipliers.csv (the prices of the constraints), result.npz for jaxsvi.load, and run.json. A market
also gets markets.csv and network.png, and a network links.csv and network.png. `jaxsvi example`
writes a problem file to start from.
"""

import argparse
import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsvi
from jaxsvi.cli import options
from jaxsvi.drivers.solution import Status
from jaxsvi.files.problems import ProblemFile, read_problem_file
from jaxsvi.files.rows import Dialect
from jaxsvi.files.text import FILES_READ, file_error
from jaxsvi.models.answer import Answer
from jaxsvi.reports.multipliers import multiplier_table
from jaxsvi.reports.style import save_figure
from jaxsvi.reports.tables import Table
from jaxsvi.storage.output import write_csv, write_run
from jaxsvi.storage.store import RESULT_FILE

_FILES = ("answer.csv", "answer.png", "multipliers.csv", RESULT_FILE)
_MODEL_TABLES = {"cournot": "markets.csv", "bandwidth": "links.csv"}
_LIMITS = ("tol", "max_steps", "max_samples")
# An interval describes the neighbourhood of a solution, and these runs may be nowhere near one.
_NEAR = (Status.CONVERGED, Status.MAX_SAMPLES, Status.PRECISION_LIMIT)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add = parser.add_argument
    add("problem", metavar="PROBLEM.toml", help="the problem file")
    options.add_output(parser)
    options.add_pdf(parser)
    add("--tol", type=options.non_negative_float, help="the natural residual to reach")
    add("--max-steps", type=options.positive_int, metavar="N", help="the most steps to take")
    add("--max-samples", type=options.whole_number(1, 10**15), metavar="N", help="the most draws")
    add("--level", type=_level, default=0.95, help="the intervals' confidence (default 0.95)")
    add("--seed", type=options.seed, default=0, help="picks the draws (default 0)")
    add("--encoding", help="the code page of files that are not Unicode, such as cp1251")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")


def _level(text: str) -> float:
    if (level := options.positive_float(text)) >= 1:
        raise argparse.ArgumentTypeError(f"must be between 0 and 1, such as 0.95, got {text!r}")
    return level


def run(args: argparse.Namespace) -> int:
    """Solve, write the folder and print the answer."""
    with _float64():
        read = read_problem_file(args.problem, Dialect(args.encoding, args.decimal))
        own = (_MODEL_TABLES[read.kind], "network.png") if read.kind in _MODEL_TABLES else ()
        with options.open_output(args, *_FILES, *own) as folder:
            answer = _solve(read, args)
            tables = _write(folder, read, answer)
            _record(folder, read, answer, args)
    print(*tables, f"Results are in {args.out}", sep="\n\n")
    return 0 if answer.converged else 1


@contextlib.contextmanager
def _float64() -> Iterator[None]:
    before = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def _solve(read: ProblemFile, args: argparse.Namespace) -> Answer:
    limits = {name: getattr(args, name) for name in _LIMITS if getattr(args, name) is not None}
    first, second = jax.random.split(jax.random.key(args.seed))
    solution = jaxsvi.solve(read.problem, key=first, progress=sys.stderr.isatty(), **limits)
    if int(solution.status) == Status.EMPTY_SET:
        raise file_error(args.problem, None, "no point meets all the bounds and constraints")
    ends: Any = [np.full(solution.x.shape, np.nan)] * 2
    prices = None
    if int(solution.status) in _NEAR:
        prices = jaxsvi.multipliers(read.problem, solution)
        ends = jaxsvi.confidence_interval(read.problem, solution, key=second, level=args.level)
    return Answer(solution, ends[0], ends[1], read.labels, args.level, read.title, prices)


def _write(folder: Path, read: ProblemFile, answer: Answer) -> list[Table]:
    tables = [table := answer.table()]
    status = str(Status(int(answer.solution.status)))
    write_csv(folder / "answer.csv", [*table.header, "status"], ((*r, status) for r in table.rows))
    save_figure(answer.plot(), folder / "answer.png")
    answer.save(folder / RESULT_FILE)
    if read.kind in _MODEL_TABLES:
        tables.append(table := read.problem.table(answer.x))
        write_csv(folder / _MODEL_TABLES[read.kind], table.header, table.rows)
        save_figure(read.problem.plot(answer.x), folder / "network.png")
    if answer.multipliers is not None:
        variables = map(", ".join, read.labels.rows())
        table = multiplier_table(answer.multipliers, read.problem._row_names(), variables)
        write_csv(folder / "multipliers.csv", table.header, table.rows)
        tables += [table] * bool(table.rows)
    return tables


def _record(folder: Path, read: ProblemFile, answer: Answer, args: argparse.Namespace) -> None:
    names = ("problem", *_LIMITS, "level", "seed", "encoding", "decimal")
    facts = ("residual", "tol", "steps", "samples", "degenerate")
    write_run(
        folder,
        "solve",
        {name: getattr(args, name) for name in names},
        kind=read.kind,
        inputs=FILES_READ.get(),
        status=str(Status(int(answer.solution.status))),
        converged=answer.converged,
        **{name: getattr(answer.solution, name) for name in facts},
    )
