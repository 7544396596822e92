"""Fresh processes, and their peak memory.

Linux counts a parent's peak in its child's, so a module that weighs children must not import JAX.
"""

import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[2]
# Beginnings of the names of environment variables that a child goes without.
_UNSET = (
    "OPENBLAS_CORETYPE",  # these two pin NumPy to slow kernels
    "OPENBLAS_L2_SIZE",
    "JAX_COMPILATION_CACHE_DIR",  # these two would hide or alter the cost of compiling
    "JAX_PERSISTENT_CACHE",
    "PYTHONDONTWRITEBYTECODE",  # a checkout would be parsed at each import, unlike an install
)


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def run_python(arguments: Sequence[str], python: str | None = None, **variables: str) -> Cost:
    """Run this interpreter or another to its end, with more environment variables and no stdout."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(_UNSET)}
    began = time.perf_counter()
    child = subprocess.Popen(
        [python or sys.executable, *arguments],
        cwd=ROOT,
        env=kept | variables,
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, arguments[:3])
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(time.perf_counter() - began, usage.ru_maxrss * unit / 1e6)


def call(
    target: str, *arguments: Any, one_core: bool = False, python: str | None = None
) -> tuple[Any, Cost]:
    """Call "module:function" in a fresh process. Arguments and result travel as JSON."""
    with tempfile.TemporaryDirectory() as scratch:
        # In files, since a road network is longer than a command line may be.
        request, answer = Path(scratch, "request.json"), Path(scratch, "answer.json")
        request.write_text(json.dumps([target, arguments, one_core, str(answer)]))
        cost = run_python(["-m", "benchmarks.harness.children", str(request)], python)
        return json.loads(answer.read_text()), cost


def _serve(target: str, arguments: list[Any], one_core: bool, answer: str) -> None:
    if one_core:  # before any import sizes its thread pool
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    module, name = target.split(":")
    function = getattr(importlib.import_module(module), name)
    Path(answer).write_text(json.dumps(function(*arguments)))


if __name__ == "__main__":
    _serve(*json.loads(Path(sys.argv[1]).read_text()))
