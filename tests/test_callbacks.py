"""No callback waits for the threads or the queue that its own program holds."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

_PATIENCE_SECONDS = 240  # ten times what a busy machine takes


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cores cannot be withheld here")
@pytest.mark.parametrize(
    ("cores", "programs"),
    [("1", "tolls slopes_of_tolls weights shapes sparse_system"), ("2", "tolls sharded_tolls")],
)
def test_callbacks_return_on_few_cores(cores, programs):
    line = [sys.executable, "-m", "tests.callbacks", cores, *programs.split()]
    where = {"cwd": Path(__file__).parents[1], "env": os.environ | {"JAX_NUM_CPU_DEVICES": cores}}
    subprocess.run(line, check=True, timeout=_PATIENCE_SECONDS, **where)
