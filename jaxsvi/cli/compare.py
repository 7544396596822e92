"""Compare the paper's five methods on one of its three experiments.

Runs Algorithm 1 of Axioms 14(12):912, 2025 and four rivals on the same draws, prints the
tables, and writes them with the traces and figures to DIR. Exit status 1 means that a path
went to NaN or inf.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsvi
from jaxsvi._core.checks import InputError
from jaxsvi.cli import experiments
from jaxsvi.cli.options import add_output, add_pdf, open_output, positive_float, seed, whole_number
from jaxsvi.drivers.compare.call import RUNS_ONCE
from jaxsvi.drivers.comparison import Comparison
from jaxsvi.models.paper import paper_methods
from jaxsvi.reports import summary, sweep
from jaxsvi.reports.style import save_figure
from jaxsvi.reports.tables import Table
from jaxsvi.storage.checkpoint import prepare_folder
from jaxsvi.storage.output import write_csv, write_run
from jaxsvi.storage.store import RESULT_FILE

_PAPER_SWEEP = [50, 100, 150, 200, 250]
_SETTINGS = ("paths", "steps", "seed", "batch", "step_size", "sampling")
_REPORT_SETTINGS = ("sweep", "tol", "gap", "timing")
_TABLES = ("summary.csv", "traces.csv", "tolerance.csv")
# These keep a run within a few gigabytes of memory and of disk.
_MOST_TRACE_ROWS = 2_000_000
_MOST_COORDINATES = 20_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_output(parser)
    add_pdf(parser)
    experiments.add_arguments(parser)
    add = parser.add_argument_group("the run").add_argument
    batch = whole_number(1, 10**7)
    add("--paths", type=whole_number(1, 10**4), default=20, help="sample paths (default 20)")
    add("--steps", type=whole_number(1, 10**5), default=250, help="steps (default 250)")
    add("--seed", type=seed, default=0, help="picks the instance and the draws (default 0)")
    add(
        "--batch",
        type=batch,
        default=250,
        metavar="N",
        help="step k draws N * ceil((k + 5) * ln(k + 5)^1.05) samples (default 250)",
    )
    add("--step-size", type=positive_float, default=0.05, help="the first step (default 0.05)")
    add(
        "--sampling",
        choices=["auto", "every", "antithetic", "qmc"],
        default="auto",
        help="auto draws a batch's mean exactly in law where it can; every draws each sample",
    )
    add("--float64", action="store_true", help="compute in float64")
    add("--checkpoint", metavar="DIR", help="save progress here, and resume from it")
    add = parser.add_argument_group("the report").add_argument
    add("--tol", type=positive_float, default=0.01, help="count steps to this error (default 0.01)")
    add(
        "--sweep",
        type=batch,
        nargs="*",
        metavar="N",
        help="also count them for these N (with none given: 50 100 150 200 250)",
    )
    add(
        "--gap",
        action=argparse.BooleanOptionalAction,
        help="record the gap (the default for cournot, and for bandwidth without --network)",
    )
    add(
        "--timing",
        action=argparse.BooleanOptionalAction,
        default=False,
        help="also run each method alone, for the figures of time (five more compilations)",
    )


def run(args: argparse.Namespace) -> int:
    """Run the comparison, write its folder and print its tables."""
    options = experiments.problem_settings(args)
    if args.sweep is not None:
        args.sweep = sorted(set(args.sweep or _PAPER_SWEEP))
    bounded = args.problem != "complementarity"
    if args.gap and not bounded:
        raise InputError("--gap needs a bounded set, and that of complementarity is not")
    if args.gap is None:
        # On a backbone, a linear program for each path and step would be most of the work.
        args.gap = bounded and args.network is None
    float64 = args.float64 or jax.config.values["jax_enable_x64"]
    _check_sizes(args, options, np.float64 if float64 else np.float32)
    RUNS_ONCE.set(True)

    network = experiments.read_network(options)
    with open_output(args, *_files(args)) as folder, jax.enable_x64(float64):
        if args.checkpoint is not None:
            prepare_folder(args.checkpoint)
        instance_key, key = jax.random.split(jax.random.key(args.seed))
        problem = experiments.build(args.problem, instance_key, options, network)
        if args.sampling != problem.sampling:
            problem = problem.replace(sampling=args.sampling)
        result = _compare(args, problem, key, args.batch, args.checkpoint)
        runs = {n: result for n in args.sweep or [args.batch]}
        for n in runs:
            if n != args.batch:
                checkpoint = args.checkpoint and Path(args.checkpoint, f"sweep-{n}")
                runs[n] = _compare(args, problem, key, n, checkpoint)

        tables = [_write_comparison(folder, result), _write_sweep(folder, runs, args.tol)]
        label, first = result.items()[0]
        if not summary.failed_paths(first):
            answer = first.x.mean(axis=0, dtype=np.float64).astype(first.x.dtype)
            tables.append(experiments.write_answer(folder, args.problem, problem, answer))
            tables[-1].title += f", from the mean over paths of {label}"
        everything = [result, *runs.values()]
        failed = [m for m in result if any(summary.failed_paths(r[m]) for r in everything)]
        settings = {"problem": args.problem, **options, "float64": float64}
        settings |= {name: getattr(args, name) for name in _SETTINGS + _REPORT_SETTINGS}
        facts = {"sampling": result.sampling, "devices": args.mesh.size, "not_finite": failed}
        write_run(folder, "compare", settings, **facts)

    print(*tables, f"The tables, traces and figures are in {args.out}", sep="\n\n")
    if not args.timing:
        print("Add --timing for the time of each method.")
    if failed:
        print(f"jaxsvi: NaN or inf in {', '.join(failed)}: lower --step-size", file=sys.stderr)
    return int(bool(failed))


def _files(args: argparse.Namespace) -> list[str]:
    figures = ["error", "residual", "tolerance", *["gap"] * args.gap, *["time"] * args.timing]
    answer = experiments.answer_files(args.problem)
    return [*_TABLES, *answer, *(f"{name}.png" for name in figures), RESULT_FILE]


def _check_sizes(args: argparse.Namespace, options: dict[str, Any], dtype: Any) -> None:
    """Refuse numbers that are each allowed but too large together, or for the dtype."""
    variables = options.get("size", 1) * options.get("markets", 1)
    for what, size, most in [
        ("--paths times --steps", args.paths * args.steps, _MOST_TRACE_ROWS),
        ("--paths times the number of variables", args.paths * variables, _MOST_COORDINATES),
    ]:
        if size > most:
            raise InputError(f"{what} must be at most {most:,}, got {size:,}")
    limits = np.finfo(dtype)
    for name, value in [("step-size", args.step_size), ("congestion", args.congestion)]:
        if value and not float(limits.tiny) <= value <= float(limits.max):
            raise InputError(f"--{name} {value:g} is outside the range of {limits.dtype}")


def _compare(
    args: argparse.Namespace, problem: Any, key: jax.Array, batch: int, checkpoint: Any
) -> Comparison:
    result = jaxsvi.compare(
        problem,
        methods=paper_methods(batch, args.step_size),
        key=key,
        paths=args.paths,
        steps=args.steps,
        gap=args.gap and batch == args.batch,
        timing=args.timing and batch == args.batch,
        progress=sys.stderr.isatty(),
        mesh=args.mesh,
        checkpoint=checkpoint,
    )
    return jax.device_get(result)


def _write_comparison(folder: Path, result: Comparison) -> Table:
    result.save(folder / RESULT_FILE)
    table, columns = result.table(), summary.trace_columns(result)
    write_csv(folder / "summary.csv", table.header, table.rows)
    write_csv(folder / "traces.csv", list(columns), zip(*columns.values(), strict=True))
    timed = summary.recorded(result, ("seconds",))
    against = ["steps", "samples", "time" if timed else "evaluations"]
    for score in summary.recorded(result, summary.SCORES):
        save_figure(result.plot(score, against), folder / f"{score}.png")
    if timed:
        save_figure(result.plot("time"), folder / "time.png")
    return table


def _write_sweep(folder: Path, runs: dict[int, Comparison], tol: float) -> Table:
    costs = sweep.cost_table(runs, tol)
    write_csv(folder / "tolerance.csv", costs.header, costs.rows)
    if len(runs) == 1:
        (result,) = runs.values()
        save_figure(result.plot("steps", tol=tol), folder / "tolerance.png")
    else:
        save_figure(sweep.plot_steps(runs, tol), folder / "tolerance.png")
    return sweep.steps_table(runs, tol)
