"""Run several methods on several problems, for the experiments of a paper.

By default, the paper's five methods on all the standard problems. Writes tables as CSV, LaTeX and
Markdown, and performance and data profiles as PNG and PDF, to DIR. A method that fails on a
problem is listed, and is no error.
"""

import argparse
import runpy
from pathlib import Path
from typing import Any

import jax

import jaxsvi
from jaxsvi import files, methods, models
from jaxsvi._core.checks import InputError, suggestion
from jaxsvi.cli.options import add_output, open_output, positive_float, seed, whole_number
from jaxsvi.models.standard import KINDS
from jaxsvi.reports.style import save_figure
from jaxsvi.reports.tables import printable
from jaxsvi.storage.output import write_csv, write_run
from jaxsvi.storage.store import RESULT_FILE

_PASSED_ON = ("paths", "steps", "budget", "cost", "score", "tol")
_TABLES = ("pairs.csv", "methods.tex", "methods.md", "problems.tex", "problems.md")
_FIGURES = {"profile": "performance_profile.png", "data": "data_profile.png"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_output(parser)
    parser.set_defaults(pdf=True)
    add, several = parser.add_argument, dict[str, Any](nargs="+", metavar="NAME")
    add("--problems", help="standard problems, kinds of them, or .toml problem files", **several)
    add("--methods", help="classes of jaxsvi.methods, or FILE.py:CLASS, which is run", **several)
    add("--paths", type=whole_number(1, 10**3), default=20, help="sample paths (default 20)")
    add("--steps", type=whole_number(1, 10**4), help="steps (default 250); with --budget, the most")
    add("--budget", type=whole_number(1, 2**53), help="for one path (default: the least spent)")
    add("--cost", choices=["evaluations", "samples"], default="evaluations", help="what it counts")
    add("--score", choices=["residual", "error"], default="residual", help="what is judged")
    add("--tol", type=positive_float, default=0.01, help="share of the first score (default 0.01)")
    grid: dict[str, Any] = {"type": _grid, "action": "append", "metavar": "SETTING=A,B,C"}
    add("--tune", help="values to try on other draws, such as step_size=0.01,0.1,1", **grid)
    add("--seed", type=seed, default=0, help="picks the draws (default 0)")
    add("--float64", action="store_true", help="compute in float64")
    add("--checkpoint", metavar="DIR", help="save progress here, and resume from it")


def run(args: argparse.Namespace) -> int:
    """Run the study, write its folder and print its summary."""
    float64 = args.float64 or jax.config.values["jax_enable_x64"]
    settings = {name: getattr(args, name) for name in _PASSED_ON}
    settings["tune"] = dict(args.tune or ())
    with jax.enable_x64(float64):
        chosen = {name: _method(name) for name in args.methods or ()} or models.paper_methods()
        problems = _problems(args.problems)
        where = {"key": jax.random.key(args.seed), "checkpoint": args.checkpoint}
        with open_output(args, *_TABLES, *_FIGURES.values(), RESULT_FILE) as folder:
            result = jaxsvi.study(problems, chosen, **settings, **where)
            _write(folder, result)
            settings |= {"problems": result.problems, "methods": result.labels}
            write_run(folder, "study", settings | {"seed": args.seed, "float64": float64})
    print(result.table(by="method"), end="\n\n")
    for (problem, label), cause in result.failures.items():
        print(printable(f"{label} failed on {problem}: {cause}"))
    print(f"The tables and figures are in {args.out}")
    return 0


def _grid(text: str) -> tuple[str, list[float]]:
    name, _, values = text.partition("=")
    try:
        return name.strip(), [float(value) for value in values.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be like step_size=0.1,1, got {text!r}") from None


def _problems(names: list[str] | None) -> dict[str, Any]:
    standard, found = models.standard_problems(), {}
    for name in names or standard:
        if name.lower().endswith(".toml"):
            found[name] = files.read_problem(name)
        elif matches := {n: p for n, p in standard.items() if name in (n, p.kind)}:
            found |= matches
        else:
            raise InputError(f"unknown problem {name!r}; {suggestion(name, [*KINDS, *standard])}")
    return found


def _method(name: str) -> Any:
    path, _, attribute = name.rpartition(":")
    if path and not Path(path).is_file():
        raise InputError(f"{path}: there is no such file")
    names = runpy.run_path(path) if path else vars(methods)
    known = {
        key: value
        for key, value in names.items()
        if issubclass(value if isinstance(value, type) else type(value), methods.Method)
        and value is not methods.Method
    }
    if attribute not in known:
        raise InputError(f"unknown method {attribute!r}; {suggestion(attribute, known)}")
    try:
        return found() if isinstance(found := known[attribute], type) else found
    except TypeError as error:
        raise InputError(f"each setting of {attribute} needs a default: {error}") from None


def _write(folder: Path, result: jaxsvi.Study) -> None:
    result.save(folder / RESULT_FILE)
    pairs = result.table()
    write_csv(folder / "pairs.csv", pairs.header, pairs.rows)
    for by in ("method", "problem"):
        table = result.table(by=by)
        (folder / f"{by}s.tex").write_text(table.to_latex(), "utf-8")
        (folder / f"{by}s.md").write_text(table.to_markdown(), "utf-8")
    for what, name in _FIGURES.items():
        save_figure(result.plot(what), folder / name)
