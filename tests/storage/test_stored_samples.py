"""The files in fixtures/results-v1 must go on loading: add to them, and never edit them.

The comparison and the solution are of F(x) = x − (1, 2, 3), with x a dict that holds a tuple.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxsvi
from jaxsvi.storage.checkpoint import Checkpoint
from jaxsvi.storage.folder import output_folder

STORED = Path(__file__).parents[1] / "fixtures" / "results-v1"


def test_a_version_1_comparison_loads():
    result = jaxsvi.load(STORED / "comparison.npz")
    trace = result["=one"]
    np.testing.assert_allclose(trace.x["a"], [[1, 2], [1, 2]], atol=1e-3)
    assert trace.samples[0].tolist() == [2**30 * k for k in range(1, 41)]
    assert (trace.error.shape, trace.error.dtype, trace.gap) == ((2, 40), np.float32, None)
    assert result.exact_scores and "in law" in result.sampling
    assert result.table().header[-1] == "seconds"


def test_a_version_1_solution_loads():
    solution = jaxsvi.load(STORED / "solution.npz")
    assert solution.converged and isinstance(solution.x["b"], tuple)
    np.testing.assert_allclose([row[1] for row in solution.table().rows], [1, 2, 3], atol=1e-2)
    assert np.nanmin(solution.history.residual) <= solution.tol == np.float32(1e-2)


def test_a_version_1_traffic_assignment_loads():
    # Two roads that differ in capacity alone share 250 trips in proportion to it.
    result = jaxsvi.load(STORED / "traffic.npz")
    assert result.converged and isinstance(result.noise["demand"], jaxsvi.noise.Uniform)
    assert result.flow == pytest.approx([100, 150])
    assert result.network.capacity.tolist() == [100, 150] and len(result.table().rows) == 2


def test_a_version_1_checkpoint_loads(tmp_path):
    shutil.copy(STORED / "checkpoint.npz", tmp_path)
    leaves = Checkpoint(tmp_path).load().leaves
    assert [leaf.tolist() for leaf in leaves] == [7, [[0.1, 2.0]], [2**40 + 1]]


def test_a_version_1_run_record_says_which_files_to_replace(tmp_path):
    shutil.copy(STORED / "run.json", tmp_path)
    (tmp_path / "summary.csv").touch()
    (tmp_path / "mine.csv").touch()
    with output_folder(tmp_path, [], overwrite=True):
        pass
    assert [path.name for path in tmp_path.iterdir()] == ["mine.csv"]
