import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi
from jaxsvi import InputError, Problem, compare, methods, noise, sets

KEY = jax.random.key(0)
PROBLEM = Problem(
    lambda x, u: x - u * jnp.cos(x * u), noise.Uniform(np.zeros(2), 1.0), sets.Box(0, 2)
)
RIVALS = {
    "inertial": methods.InertialSEG(step_size=0.2, batch=500),
    "search": methods.LineSearchSEG(step_size=2.0, batch=500),
    "single": methods.SingleCallSEG(step_size=0.2, batch=500),
}


def run(rivals=RIVALS, key=KEY, paths=4, **options):
    return compare(PROBLEM, [2, 1], rivals, key=key, paths=paths, steps=6, **options)


def test_a_seed_gives_the_same_run_again_and_another_does_not():
    np.testing.assert_array_equal(run()["inertial"].x, run(key=jax.random.PRNGKey(0))["inertial"].x)
    assert (run()["inertial"].x != run(key=jax.random.key(1))["inertial"].x).all()
    assert len(np.unique(run()["inertial"].x[:, 0])) == 4


def test_costs_are_counted_by_path_and_step():
    result = run()
    np.testing.assert_array_equal(result["search"].samples, np.tile(500 * np.arange(1, 7), (4, 1)))
    assert (result["inertial"].calls[:, -1] == 12).all() and (
        result["search"].calls[:, -1] > 12
    ).all()
    np.testing.assert_array_equal(result["search"].evaluations, 500 * result["search"].calls)


@pytest.mark.usefixtures("cpu")
def test_a_path_depends_on_neither_its_company_nor_the_devices():
    mesh = jax.make_mesh((3,), ("cores",))
    alone = run({"search": RIVALS["search"]}, paths=5, mesh=mesh)["search"]
    np.testing.assert_allclose(alone.x[:4], run()["search"].x, rtol=1e-5)
    np.testing.assert_array_equal(alone.calls[:4], run()["search"].calls)


def test_a_sweep_of_settings_is_one_call_and_counts_pass_two_to_the_31():
    problem = Problem(lambda x, z: x - z, noise.Normal(1.0), solution=1.0)

    def one(step_size):
        method = methods.AdaptiveSEG(step_size=step_size, batch=10**9 + 1)
        return compare(problem, 0.0, {"only": method}, key=KEY, paths=2, steps=5)["only"]

    sizes = np.array([0.1, 0.3])
    swept = jax.jit(jax.vmap(one))(sizes)
    assert swept.samples[1, 0, -1] == 5 * 10**9 + 5
    last = (1 - sizes) * (1 - sizes + sizes**2) ** 4
    np.testing.assert_allclose(swept.error[:, 0, -1], last, atol=1e-4)
    np.testing.assert_allclose(swept.residual, swept.error, atol=1e-6)


@pytest.mark.parametrize(
    "options", [{"paths": 0}, {"rivals": {}}, {"rivals": {"a": 1}}, {"key": None}]
)
def test_bad_arguments_are_refused(options):
    with pytest.raises(InputError):
        run(**options)


HOSTS = """
import sys, jax
if len(sys.argv) > 1:
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import jaxsvi
mesh = jax.sharding.Mesh(jax.devices(), ("hosts",))
problem = jaxsvi.Problem(lambda x, u: x - u, jaxsvi.noise.Uniform(), sampling="every")
rivals = {"only": jaxsvi.methods.AdaptiveSEG(step_size=0.3, batch=100)}
key = jax.random.key(0)
paths = jaxsvi.compare(problem, 0.0, rivals, key=key, paths=3, steps=4, mesh=mesh)["only"].x
x = jaxsvi.solve(problem, 0.0, key=key, tol=0, max_samples=9000, mesh=mesh).x
assert jax.config.values["jax_persistent_cache_min_compile_time_secs"] == 0
print("answers", *paths.tolist(), float(x))
"""


@pytest.mark.usefixtures("cpu")
def test_two_processes_on_loopback_give_the_answers_of_one(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    options = {"stdout": subprocess.PIPE, "text": True, "cwd": jaxsvi.__path__[0] + "/.."}
    hosts = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    processes = [
        subprocess.Popen([sys.executable, "-c", HOSTS, *c], env=hosts if c else None, **options)
        for c in ([address, "0"], [address, "1"], [])
    ]
    try:
        outputs = [process.communicate(timeout=280)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    first, second, alone = (np.array(o.split("answers")[1].split()[:4], float) for o in outputs)
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(first, alone, rtol=1e-5)
    assert not list(tmp_path.glob("jit*_run-*"))  # a second run would hang on a stored program
