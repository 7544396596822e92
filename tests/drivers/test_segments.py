"""A checkpoint resumes its own run and no other. The stored ones are of real runs, cut short."""

import json
import shutil
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvi import InputError, Problem, compare, methods, noise, sets, solve
from jaxsvi.drivers.checkpoints import identity
from tests.drivers.stored_runs import RUNS, SAMPLED_RUNS

FIXTURES = Path(__file__).parents[1] / "fixtures"
PROBLEM = Problem(lambda x, z: x**3 - z, noise.Normal([8.0, -1.0], 1.0), sets.Box(0.0, 3.0))
KEY = jax.random.key(0)


def comparing(folder, problem=PROBLEM):
    rivals = {"only": methods.InertialSEG()}
    options = {"key": KEY, "paths": 2, "steps": 100, "checkpoint": folder}
    return compare(problem, [1.0, 1.0], rivals, **options)["only"].x


def solving(folder, problem=PROBLEM, x0=(1.0, 1.0), key=KEY, **options):
    return solve(problem, x0, key=key, checkpoint=folder, **options).x


def copy_of(version, name, folder):
    return shutil.copytree(FIXTURES / f"checkpoints-v{version}" / name, folder / "old")


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("run", [comparing, solving])
def test_a_stored_checkpoint_resumes_to_the_result_of_an_unbroken_run(run, version, tmp_path):
    resumed = run(copy_of(version, run.__name__, tmp_path))
    np.testing.assert_allclose(resumed, run(tmp_path / "new"), rtol=1e-6)
    np.testing.assert_allclose(np.asarray(resumed) - [2, 0], 0, atol=1e-3)
    with zipfile.ZipFile(tmp_path / "old" / "checkpoint.npz") as archive:
        assert json.loads(archive.read("jaxsvi.json"))["format_version"] == 4


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize(
    ("cause", "change"),
    [
        ("start", {"x0": (1.0, 2.0)}),
        ("key", {"key": jax.random.key(1)}),
        ("tol", {"tol": 0.1}),
        ("max_steps", {"max_steps": 9}),
        ("set", {"problem": PROBLEM.replace(feasible=sets.Box(0.0, 4.0))}),
        ("noise", {"problem": PROBLEM.replace(noise=noise.Normal([8.0, -1.0], 2.0))}),
        ("operator", {"problem": PROBLEM.replace(operator=lambda x, z: x**3 + z)}),
    ],
)
def test_another_run_is_refused_by_name_and_the_checkpoint_kept(cause, change, version, tmp_path):
    folder = copy_of(version, "solving", tmp_path)
    before = (folder / "checkpoint.npz").read_bytes()
    with pytest.raises(InputError, match=f"other settings .*{cause if version > 1 else ''}"):
        solving(folder, **change)
    assert (folder / "checkpoint.npz").read_bytes() == before


def hidden(c):
    """x − c, with c where a fingerprint of version 1 does not see it."""
    c = np.float32(c)
    return Problem(jax.jit(lambda x: x - c))


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="version 1 holds this JAX's text of a jit")
@pytest.mark.parametrize("run", [comparing, solving])
def test_a_version_1_checkpoint_is_held_to_its_own_last_values(run, tmp_path):
    folder = copy_of(1, f"{run.__name__}-hidden", tmp_path)
    with pytest.raises(InputError, match="other values of the operator"):
        run(folder, hidden([5, 7]))
    np.testing.assert_allclose(np.asarray(run(folder, hidden([1, 2]))) - [1, 2], 0, atol=1e-2)


def test_numbers_count_even_where_no_probe_meets_them(tmp_path):
    def problem(penalty):
        return Problem(jax.jit(lambda x: x - 2 + jnp.where(x > 100, penalty, 0)))

    solving(tmp_path, problem(1.0))
    with pytest.raises(InputError, match="other numbers"):
        solving(tmp_path, problem(2.0))


def test_another_jax_goes_by_the_values_alone(tmp_path, monkeypatch):
    first = solving(tmp_path, hidden([1, 2]))
    monkeypatch.setattr(identity, "TRACER", "another")
    assert (solving(tmp_path, Problem(lambda x: -(np.float32([1, 2]) - x))) == first).all()
    with pytest.raises(InputError, match="other values of the operator"):
        solving(tmp_path, hidden([1, 2.001]))


def test_data_behind_any_callback_is_seen(tmp_path):
    data = dict.fromkeys(["operator", "noise", "projection", "schedule", "mean"], 0.25)

    def read(name, x):
        """That datum, shaped like x."""
        like = jax.ShapeDtypeStruct(x.shape, np.float32)
        fetch = lambda x: np.full(x.shape, data[name], np.float32)  # noqa: E731
        return jax.pure_callback(fetch, like, x, vmap_method="expand_dims")

    problem = Problem(
        lambda x, d: x - read("operator", x) - d,
        lambda key: read("noise", jax.random.uniform(key)),
        sets.Custom(lambda x: jnp.maximum(x, -read("projection", x))),
        mean=lambda x: x - 2 * read("mean", x),
    )
    rivals = {
        "only": methods.StochasticApproximation(lambda k: read("schedule", jnp.asarray(k)), 4)
    }

    def run():
        return compare(problem, 0.0, rivals, key=KEY, paths=1, steps=2, checkpoint=tmp_path)

    first = run()
    for name in data:
        data[name] = 0.5
        with pytest.raises(InputError, match=f"other values of the {name}"):
            run()
        data[name] = 0.25
    assert run()["only"].x == first["only"].x


@pytest.mark.parametrize("run", RUNS)
def test_version_1_resumes_for_other_sets_models_and_methods(run, tmp_path):
    if run.__name__ == "shared_limit" and jax.__version__ != "0.10.2":
        pytest.skip("version 1 holds the operations that JAX 0.10.2 traced for this game")
    resumed = run(copy_of(1, run.__name__, tmp_path))
    np.testing.assert_allclose(resumed, run(tmp_path / "new"), atol=2e-6)


@pytest.mark.parametrize("run", SAMPLED_RUNS)
def test_version_1_resumes_for_noise_that_is_now_drawn_in_another_way(run, tmp_path):
    if run.__name__ == "two_samplers" and jax.__version__ != "0.10.2":
        pytest.skip("version 1 holds the text of JAX 0.10.2's loop in jax.random.poisson")
    resumed = run(copy_of(1, run.__name__, tmp_path))
    np.testing.assert_allclose(resumed, run(tmp_path / "new"), atol=0.03)


@pytest.mark.parametrize("run", [comparing, solving])
def test_another_way_of_splitting_keys_is_refused_where_there_are_draws(run, tmp_path):
    run(tmp_path / "noisy")
    first = run(tmp_path / "fixed", hidden([1, 2]))
    with jax.threefry_partitionable(False):
        with pytest.raises(InputError, match="another jax_threefry_partitionable"):
            run(tmp_path / "noisy")
        assert (run(tmp_path / "fixed", hidden([1, 2])) == first).all()
