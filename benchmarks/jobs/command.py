"""The `jaxsvi` command from start to exit, with an empty compilation cache and a filled one."""

import os
import tempfile
from argparse import Namespace
from importlib import metadata

from benchmarks.harness.children import cores, run_python
from benchmarks.harness.page import figure, table

_RUNS = [("cournot", "empty"), ("cournot", "filled"), ("bandwidth --network abilene", "empty")]


def compare(options: Namespace) -> str:
    small, rows = ["--steps", "5", "--paths", "2"] if options.quick else [], []
    with tempfile.TemporaryDirectory() as scratch:
        for number, (problem, cache) in enumerate(_RUNS):
            out = os.path.join(scratch, str(number))
            cost = run_python(
                ["-m", "jaxsvi", "compare", *problem.split(), *small, "--out", out],
                JAX_COMPILATION_CACHE_DIR=os.path.join(scratch, problem.split()[0]),
            )
            rows.append([f"`jaxsvi compare {problem}`", cache, *map(figure, cost)])
    return table(
        f"Whole runs, with jax {metadata.version('jax')}",
        ["command", "compilation cache", "wall time (s)", "peak memory (MB)"],
        rows,
        f"Five methods, 20 paths and 250 steps on {cores()} cores. The time includes imports, "
        "compiling, the figures and the files.",
    )


PARTS = (compare,)
