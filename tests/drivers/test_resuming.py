"""A released checkpoint keeps its progress, under either JAX.

A run that began again would end at the same answer, so these look at the point that it goes on from
and at the steps of its saves. They read nothing else of the state, whose layout may change.
"""

import json
import shutil
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvi import InputError, Problem, solve
from jaxsvi.drivers.checkpoints import identity, segments
from jaxsvi.storage.checkpoint import Checkpoint
from tests.drivers import stored_runs_v3 as runs

FIXTURES = Path(__file__).parents[1] / "fixtures" / "checkpoints-v3-part-way"


class Save(NamedTuple):
    steps: int
    x: np.ndarray


def latest_in(folder):
    with np.load(folder / "checkpoint.npz") as file:
        return Save(json.loads(file["jaxsvi.json"])["steps"], file["points"][-1])


@pytest.fixture(params=["this tracer", "another tracer"])
def resume(request, tmp_path, monkeypatch):
    """Gives a stored run's result and the save that it went on from, having checked that it did."""
    if request.param == "another tracer":
        monkeypatch.setattr(identity, "TRACER", "a later release's")
    stored, restore, save = [], segments._resumed, Checkpoint.save

    def checked_restore(saving, *arguments):
        stored.append(latest_in(Path(saving.folder)))
        carry = restore(saving, *arguments)
        np.testing.assert_allclose(saving.latest(carry), stored[-1].x, atol=1e-4)
        return carry

    def checked_save(self, header, *state):
        assert header["steps"] >= stored[-1].steps
        save(self, header, *state)

    def resumed(run, saved_by="0.12.2"):
        folder = shutil.copytree(FIXTURES / f"jax-{saved_by}" / run.__name__, tmp_path / "old")
        with monkeypatch.context() as patch:
            patch.setattr(segments, "_resumed", checked_restore)
            patch.setattr(Checkpoint, "save", checked_save)
            return run(folder), stored[-1]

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
    solution, stored = resume(run, saved_by)
    assert 0 < stored.steps <= solution.steps
    np.testing.assert_allclose(solution.x, answer, atol=error)
    assert solution.converged or run is runs.sampler  # which spends its budget
    assert samples in (None, solution.samples)  # no draw is made or counted twice
    checked = ~np.isnan(solution.history.steps)
    steps, drawn = solution.history.steps[checked], solution.history.samples[checked]
    assert steps[0] == 0 and stored.steps in steps and steps[-1] == int(solution.steps)
    assert (np.diff(steps) >= 0).all() and (np.diff(drawn) >= 0).all()


@pytest.mark.parametrize("run", [runs.noisy, runs.first_order])
def test_solve_goes_on_from_a_state_of_another_form(run, resume, monkeypatch):
    load = Checkpoint.load

    def with_more_leaves(self):
        saved = load(self)
        for place in (2, -8):  # in the method's memory, and in the last check
            saved.leaves.insert(place, np.zeros((2, 3), np.float32))
        return saved

    monkeypatch.setattr(Checkpoint, "load", with_more_leaves)
    solution, stored = resume(run)
    assert solution.converged and stored.steps in solution.history.steps


@pytest.mark.parametrize("run", [runs.sampler, runs.comparison])
def test_a_released_sample_is_refused_once_keys_are_split_in_another_way(run, resume):
    with jax.threefry_partitionable(False), pytest.raises(InputError, match="another jax_threefry"):
        resume(run)


def test_a_comparison_goes_on_from_its_step_with_its_records(resume, tmp_path):
    result, stored = resume(runs.comparison)
    assert stored.steps == 7
    unbroken = runs.comparison(tmp_path / "new")
    np.testing.assert_allclose(result["slow"].residual, unbroken["slow"].residual, rtol=1e-5)
    np.testing.assert_allclose(result["slow"].x, unbroken["slow"].x, rtol=1e-5)
    np.testing.assert_array_equal(result["slow"].samples, unbroken["slow"].samples)
    assert result["automatic"].residual[:, stored.steps :].max() < 1e-3
    assert (np.diff(result["automatic"].evaluations) >= 0).all()


def test_a_study_keeps_its_tuning_and_goes_on_from_its_step(resume, tmp_path):
    result, stored = resume(runs.tuned_study)
    assert stored.steps == 7
    found, unbroken = (s["cubic"]["popov"] for s in (result, runs.tuned_study(tmp_path / "new")))
    np.testing.assert_allclose(found.residual, unbroken.residual, rtol=1e-5)
    np.testing.assert_allclose(found.x, unbroken.x, rtol=1e-5)


def test_a_compared_method_whose_memory_has_another_form_goes_on_from_its_points(
    resume, monkeypatch
):
    load = Checkpoint.load

    def with_one_more_leaf(self):
        saved = load(self)
        saved.leaves.insert(4, np.zeros((2, 3), np.float32))  # in the first method's memory
        return saved

    monkeypatch.setattr(Checkpoint, "load", with_one_more_leaf)
    result, stored = resume(runs.comparison)
    found = result["automatic"]
    assert stored.steps == 7
    assert found.residual[:, stored.steps :].max() < 1e-3
    assert (found.samples[:, -1] == found.samples[:, stored.steps - 1]).all()
    np.testing.assert_allclose(found.x[0], stored.x, rtol=1e-6)  # on that path's own draws
    assert found.x[0, 0] != found.x[1, 0]


@pytest.mark.parametrize("steps_kept", [5, 1000])
def test_a_run_that_runs_off_is_still_judged_against_its_start(steps_kept, tmp_path, monkeypatch):
    def run():
        return solve(Problem(lambda x: jnp.tanh(x) - 2), 0.0, checkpoint=tmp_path)

    def save_at_first(self, header, *state, save=Checkpoint.save):
        if header["steps"] <= steps_kept:
            save(self, header, *state)

    monkeypatch.setattr(Checkpoint, "save", save_at_first)
    first = run()
    monkeypatch.setattr(identity, "TRACER", "another")
    assert not first.converged and run().status == first.status
