"""A released checkpoint keeps its progress, under either JAX.

A run that began again would end at the same answer, so these look at its first save as well. They
read a checkpoint's header and points, and nothing of the state, whose layout may change.
"""

import json
import shutil
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest

from jaxsvi.storage.checkpoint import Checkpoint
from tests.drivers import stored_runs_v3 as runs

FIXTURES = Path(__file__).parents[1] / "fixtures" / "checkpoints-v3-part-way"


class Save(NamedTuple):
    steps: int
    x: np.ndarray


def saves_in(folder):
    found = {}
    for path in folder.rglob("checkpoint.npz"):
        with np.load(path) as file:
            found[path] = Save(json.loads(file["jaxsvi.json"])["steps"], file["points"][-1])
    return found


@pytest.fixture
def resume(tmp_path, monkeypatch):
    """Gives a stored run's result, the save that it went on from, and the next that it made."""

    def resumed(run, saved_by="0.12.2"):
        folder = shutil.copytree(FIXTURES / f"jax-{saved_by}" / run.__name__, tmp_path / "old")
        stored, changes, save = saves_in(folder), [], Checkpoint.save

        def spy(*arguments):
            files = {path: path.read_bytes() for path in stored}
            save(*arguments)
            now = saves_in(folder)
            changes.extend((stored[p], now[p]) for p in stored if p.read_bytes() != files[p])

        monkeypatch.setattr(Checkpoint, "save", spy)
        return run(folder), *changes[0]

    return resumed


@pytest.mark.parametrize(
    ("run", "saved_by", "answer", "error", "samples"),
    [
        (runs.smooth, "0.12.2", [2, 1], 1e-5, 0),
        (runs.noisy, "0.12.2", 2, 1e-4, 2**20),
        (runs.sampler, "0.12.2", 2, 2e-3, 2**18),
        (runs.polyhedron, "0.12.2", [2, 2], 1e-5, 0),
        (runs.table, "0.12.2", [2, 2], 1e-5, None),
        (runs.first_order, "0.12.2", [3, 0], 0.02, None),
        (runs.kinks_with_density, "0.12.2", 57.5, 1e-3, 2**20),
        (runs.kinks_with_density, "0.10.2", 57.5, 1e-3, 2**20),
        (runs.kinks_over_table, "0.12.2", 65, 1e-3, None),
        (runs.kinks_over_table, "0.10.2", 65, 1e-3, None),
    ],
)
def test_solve_goes_on_from_its_point_and_its_counts(run, saved_by, answer, error, samples, resume):
    if "kinks" in run.__name__ and saved_by != jax.__version__:
        pytest.xfail("the other JAX has other ramps")
    solution, stored, following = resume(run, saved_by)
    assert 0 < stored.steps <= following.steps <= solution.steps
    assert np.abs(following.x - stored.x).max() < 1  # each start is over 45 away
    np.testing.assert_allclose(solution.x, answer, atol=error)
    assert solution.converged or run is runs.sampler  # which spends its budget
    assert samples in (None, solution.samples)  # no draw is made or counted twice
    checked = ~np.isnan(solution.history.steps)
    steps, drawn = solution.history.steps[checked], solution.history.samples[checked]
    assert steps[0] == 0 and stored.steps in steps and steps[-1] == int(solution.steps)
    assert (np.diff(steps) >= 0).all() and (np.diff(drawn) >= 0).all()


def test_a_comparison_goes_on_from_its_step_with_its_records(resume, tmp_path):
    result, stored, following = resume(runs.comparison)
    assert (stored.steps, following.steps) == (7, 8)
    unbroken = runs.comparison(tmp_path / "new")
    np.testing.assert_allclose(result["slow"].residual, unbroken["slow"].residual, rtol=1e-5)
    np.testing.assert_allclose(result["slow"].x, unbroken["slow"].x, rtol=1e-5)
    np.testing.assert_array_equal(result["slow"].samples, unbroken["slow"].samples)
    assert result["automatic"].residual[:, stored.steps :].max() < 1e-3
    assert (np.diff(result["automatic"].evaluations) >= 0).all()


def test_a_study_keeps_its_tuning_and_goes_on_from_its_step(resume, tmp_path):
    result, stored, following = resume(runs.tuned_study)
    assert (stored.steps, following.steps) == (7, 8)
    found, unbroken = (s["cubic"]["popov"] for s in (result, runs.tuned_study(tmp_path / "new")))
    np.testing.assert_allclose(found.residual, unbroken.residual, rtol=1e-5)
    np.testing.assert_allclose(found.x, unbroken.x, rtol=1e-5)
