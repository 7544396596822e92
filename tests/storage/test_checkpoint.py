import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvi import InputError, Problem, compare, load, methods, noise
from jaxsvi.storage.checkpoint import Checkpoint

# Runs `resumable` in a process that is killed while it writes its second checkpoint.
KILLED = """
import os, signal, sys
import numpy as np
from tests.storage.test_checkpoint import resumable

write = np.lib.format.write_array

def write_then_die(file, array, **options):
    write(file, array, **options)
    if os.path.exists(os.path.join(sys.argv[1], "checkpoint.npz")):
        os.kill(os.getpid(), signal.SIGKILL)

np.lib.format.write_array = write_then_die
resumable(sys.argv[1])
"""


def resumable(folder, seed=0):
    problem = Problem(lambda x, xi: x - xi, noise.Normal(jnp.array([1.0, 2.0]), 1.0))
    rivals = {"inertial": methods.InertialSEG(batch=4)}
    options = {"key": jax.random.key(seed), "paths": 2, "steps": 20, "checkpoint": folder}
    return compare(problem, jnp.zeros(2), rivals, **options)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_run_killed_while_saving_resumes_to_the_same_result(tmp_path, monkeypatch):
    folder, root = tmp_path / "killed", Path(__file__).parents[2]
    killed = subprocess.run([sys.executable, "-c", KILLED, str(folder)], cwd=root, timeout=600)
    assert killed.returncode == -signal.SIGKILL
    assert len(os.listdir(folder)) == 2  # the last good checkpoint, and half of the next
    with pytest.raises(InputError, match="other settings"):
        resumable(folder, seed=1)
    loaded, real = [], Checkpoint.load
    monkeypatch.setattr(Checkpoint, "load", lambda self: loaded.append(real(self)) or loaded[-1])
    resumed, unbroken = resumable(folder), resumable(tmp_path / "unbroken")
    assert (
        0 < loaded[0].leaves[0] < 20 and loaded[1] is None
    )  # the first leaf counts the steps done
    jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)
    assert os.listdir(folder) == ["checkpoint.npz"]


def save(folder, fingerprint, leaves):
    Checkpoint(folder).save({"fingerprint": fingerprint}, {"points": np.ones(2)}, leaves)


def test_leaves_load_back_exactly_and_the_last_save_wins(tmp_path):
    leaves = [np.array(1 + 2.0**-50), np.array([2**40]), np.ones((0, 2), bool)]
    leaves.append(np.ones(2, jnp.bfloat16))
    folder = tmp_path / "a" / "b"
    assert Checkpoint(folder).load() is None
    save(folder, "settings", [np.zeros(3)] * 5)
    save(folder, "settings", leaves)
    loaded = Checkpoint(str(folder)).load()
    for found, expected in zip(loaded.leaves, leaves, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
    assert loaded.probes["points"].tolist() == [1, 1] and loaded.header["format_version"] == 4
    assert os.listdir(folder) == ["checkpoint.npz"]


def test_a_run_that_began_later_in_the_same_folder_is_not_overwritten(tmp_path):
    second = Checkpoint(tmp_path)
    assert second.load() is None
    save(tmp_path, "one", [np.ones(1)])
    with pytest.raises(InputError, match="other settings"):
        second.save({"fingerprint": "two"}, {}, [])
    assert Checkpoint(tmp_path).load().leaves == [1]


def test_an_unwritable_folder_is_refused_before_any_save(tmp_path):
    (tmp_path / "file").touch()
    for folder in (tmp_path / "file", tmp_path / "file" / "below"):
        with pytest.raises(InputError, match="cannot write to"):
            Checkpoint(folder)
    with pytest.raises(InputError, match="folder's path"):
        Checkpoint(True)


def test_a_damaged_checkpoint_is_an_error_and_a_checkpoint_is_no_result(tmp_path):
    save(tmp_path, "one", [np.ones(100)])
    path = tmp_path / "checkpoint.npz"
    with pytest.raises(InputError, match="not a jaxsvi result"):
        load(path)
    path.write_bytes(path.read_bytes().replace(np.ones(1).tobytes(), bytes(8), 1))
    with pytest.raises(InputError, match="damaged"):
        Checkpoint(tmp_path).load()
