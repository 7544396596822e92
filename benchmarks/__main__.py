"""Run jobs, each in a fresh process, and write their figures into the manual."""

import argparse
import importlib
import os
import shutil
import subprocess
import sys
import traceback
from typing import Any, NamedTuple

from benchmarks.harness import children, page


class Job(NamedTuple):
    """A module of `benchmarks.jobs`. Each of its `PARTS` maps the options to Markdown.

    Text goes between the job's own markers on the page. A dict names other markers.
    """

    packages: tuple[str, ...] = ()  # whose versions bear on its figures
    page: str = "performance.md"
    on_each_jax: bool = False


JOBS = {
    "first_answer": Job(("optimistix", "jaxopt"), on_each_jax=True),
    "layers": Job(("jaxopt", "moreau", "qpax"), on_each_jax=True),
    "gradients": Job(),
    "oracle": Job(("numba",), on_each_jax=True),
    "scale": Job(),
    "command": Job(on_each_jax=True),
    "study": Job(),
    "tables": Job(("pandas", "pyarrow")),
    "solve": Job(("cvxpy", "clarabel")),
    "power": Job(("clarabel",)),
    "noise": Job(("scipy",)),
    "coverage": Job(),
    "traffic": Job(("scipy",)),
    "methods": Job(page="methods.md"),
    "paper.errors": Job(page="paper.md"),
    "paper.quasi": Job(page="paper.md"),
    "paper.times": Job(page="paper.md"),
    "readme_figure": Job(page=""),
}


def measure(name: str, options: dict[str, Any]) -> tuple[dict[str, str], bool]:
    """A job's text by marker, and whether all of it could be measured."""
    tables, others, complete = [], {}, True
    for part in importlib.import_module(f"benchmarks.jobs.{name}").PARTS:
        try:
            found = part(argparse.Namespace(**options))
        except Exception as error:  # one fault must not cost the other tables
            traceback.print_exc()
            found = f"Not measured: `{part.__name__}` raised `{type(error).__name__}`."
            complete = False
        if isinstance(found, dict):
            others |= found
        else:
            tables.append(found)
    if tables and JOBS[name].page == Job().page:
        command = f"{name} --tntp FOLDER" if name == "traffic" else name
        others[name] = "\n\n".join([*tables, page.setting(command, JOBS[name].packages)])
    return others, complete


def run(name: str, options: argparse.Namespace) -> bool:
    """Run one job and write its text. False if any of it is missing."""
    job, texts, complete = JOBS[name], dict[str, list[str]](), True
    for python in [None, *(options.also if job.on_each_jax else [])]:
        try:
            (found, whole), cost = children.call(
                "benchmarks.__main__:measure", name, vars(options), python=python
            )
        except subprocess.CalledProcessError:
            return False
        print(*found.values(), f"({cost.seconds:.0f} s)\n", sep="\n\n", flush=True)
        complete &= whole
        for marker, text in found.items():
            texts.setdefault(marker, []).append(text)
    if not options.quick:
        for marker, versions in texts.items():
            page.write_section(children.ROOT / "docs" / job.page, marker, "\n\n".join(versions))
    return complete


def _program(name: str) -> str:
    if (found := shutil.which(name)) is None:
        raise argparse.ArgumentTypeError(f"no program {name!r}")
    return os.path.abspath(found)  # the jobs run in another folder


def main() -> int:
    """Run the jobs. The exit status is 1 if any table is missing."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add, folder = parser.add_argument, {"type": os.path.abspath, "metavar": "FOLDER"}
    python = {"type": _program, "metavar": "PYTHON"}
    add("jobs", nargs="*", metavar="JOB", help=f"of {', '.join(JOBS)}")
    add("--quick", action="store_true", help="try the code at tiny sizes; leave the manual alone")
    add("--also", action="append", default=[], help="an interpreter with another JAX", **python)
    add("--tntp", help="road networks, for traffic", **folder)
    add("--peer-python", help="an interpreter that has AequilibraE", **python)
    add("--keep", help="store the runs of paper.errors here, and reuse those found", **folder)
    options = parser.parse_args()
    if unknown := [name for name in options.jobs if name not in JOBS]:
        parser.error(f"no job {unknown[0]!r}; choose from {', '.join(JOBS)}")
    if "traffic" in options.jobs and not options.tntp:
        parser.error("traffic needs --tntp FOLDER")

    usual = [name for name, job in JOBS.items() if job.page == Job().page]
    failed = []
    for name in options.jobs or [name for name in usual if name != "traffic" or options.tntp]:
        print(f"## {name}\n", flush=True)
        if not run(name, options):
            failed.append(name)
    if failed:
        print(f"incomplete: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
