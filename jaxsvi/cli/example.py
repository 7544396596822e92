"""Write a small problem file and its tables, to solve as it is or to edit."""

import argparse
import importlib.resources
import os
import shlex
from pathlib import Path

from jaxsvi.cli import options
from jaxsvi.files.problems import KINDS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument("kind", type=str.lower, choices=list(KINDS), help="the kind of problem")
    options.add_output(parser)


def run(args: argparse.Namespace) -> int:
    """Copy the example, and print the command that solves it."""
    source = importlib.resources.files("jaxsvi.cli") / "examples" / args.kind
    files = {file.name: file.read_bytes() for file in source.iterdir()}
    # They are the user's from now on, so no run.json lists them. One that is there already stays.
    there = {name: Path(os.path.expanduser(args.out), name) for name in files}
    new = [
        name for name, p in there.items() if not os.path.isfile(p) or p.read_bytes() != files[name]
    ]
    with options.open_output(args, *new) as folder:
        for name in new:
            (folder / name).write_bytes(files[name])
    problem, out = (
        shlex.quote(os.path.join(args.out, name)) for name in ("problem.toml", "results")
    )
    print(f"Wrote {', '.join(sorted(files))} to {args.out}. To solve it:")
    print(f"  jaxsvi solve {problem} --out {out}")
    return 0
