"""The drivers inside a caller's `shard_map`, and on arrays sharded under `jax.set_mesh`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from scipy import optimize

import jaxsvi
from jaxsvi import Problem, methods, models, noise, sets, solve

pytestmark = pytest.mark.usefixtures("cpu")

KEY = jax.random.key(0)
ROWS = np.float32([[1, 2], [3, -1], [0.5, 4]])  # one for each device
ZERO = np.zeros(2, np.float32)


def mesh_of(kind=AxisType.Explicit):
    return jax.make_mesh((3,), ("data",), (kind,))


def on_each_device(function, mesh=None, **options):
    """`function(shared, row)` for each device's row."""
    mesh = mesh or Mesh(np.array(jax.devices()), ("data",))
    specs = {"in_specs": (P(), P("data")), "out_specs": P("data")}

    def local(shared, rows):
        return jax.tree.map(lambda v: v[None], function(shared, rows[0]))

    return jax.shard_map(local, mesh=mesh, **specs, **options)


def assert_as_under_vmap(function, mesh=None, rtol=1e-5, **options):
    """The values and both gradients, of which the shared one sums over the devices."""

    def with_gradients(mapped):
        def loss(shared, rows):
            x = mapped(shared, rows)
            return jnp.sum(x**2), x

        return jax.jit(jax.grad(loss, (0, 1), has_aux=True))(np.float32(0.5), ROWS)

    found = with_gradients(on_each_device(function, mesh, **options))
    expected = with_gradients(jax.vmap(function, (None, 0)))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.isfinite(b).all() and np.any(b)
        np.testing.assert_allclose(a, b, rtol=rtol, atol=1e-6)


@pytest.mark.parametrize("check_vma", [True, False])
def test_each_device_solves_its_own_problem(check_vma):
    def answer(weight, row):
        problem = models.minimisation(lambda x: jnp.sum(weight * x**2 - row * x), sets.Orthant())
        return solve(problem, ZERO).x

    def loss(weight):
        return on_each_device(answer, check_vma=check_vma)(weight, ROWS).sum()

    total = np.maximum(ROWS, 0).sum()  # x = max(row, 0) / (2 weight)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(loss))(0.5), [total, -2 * total], 1e-5)


def test_noise_a_polyhedron_and_a_custom_rule_on_a_mesh_of_two_axes():
    def answer(weight, row):
        problem = Problem(
            lambda x, u: x + jnp.logaddexp(weight * u, x) - row,
            noise.Uniform(ZERO, 1.0),
            sets.Polyhedron(A=[[1.0, 1.0]], b=weight[None]),
        )
        return solve(problem, ZERO, key=KEY, tol=0, max_samples=2048).x

    mesh = Mesh(np.array(jax.devices())[:, None], ("data", "model"))
    assert_as_under_vmap(answer, mesh, rtol=1e-3)


def test_a_large_system_is_differentiated_without_a_matrix():
    def answer(weight, row):
        problem = Problem(lambda x: x + weight * jnp.tanh(row[0] * x) - row[1])
        return solve(problem, np.zeros(2001, np.float32)).x[:2]

    def loss(weight, rows):
        x = on_each_device(answer)(weight, rows)
        return jnp.sum(x**2), x

    (by_weight, by_row), found = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(0.5, ROWS)
    a, b = ROWS.T.astype(float)
    x = optimize.fsolve(lambda x: x + 0.5 * np.tanh(a * x) - b, b)
    bend = 0.5 / np.cosh(a * x) ** 2
    by_b = 4 * x / (1 + a * bend)  # by the implicit function theorem, for two coordinates
    np.testing.assert_allclose(found, np.c_[x, x], rtol=1e-4)
    np.testing.assert_allclose(by_weight, -by_b @ np.tanh(a * x), rtol=1e-4)
    np.testing.assert_allclose(by_row, np.c_[-by_b * bend * x, by_b], rtol=1e-4, atol=1e-6)


def test_devices_that_backtrack_differently_do_not_wait_for_each_other():
    def answer(weight, row):
        problem = Problem(lambda x: weight * row**2 * x - 1, feasible=sets.Custom(jax.nn.relu))
        method = methods.LineSearchExtragradient(lambda k: weight + 0 * k)
        return jaxsvi.unroll(problem, ZERO, method, steps=3).x

    assert_as_under_vmap(answer)


@pytest.mark.parametrize(
    "make",
    [
        lambda r: sets.Simplex(8 * r),
        lambda r: sets.Affine([[1.0, 2.0]], r[None]),
        lambda r: sets.Intersection(sets.Ball(0.0, r), sets.Custom(lambda x: x.clip(0, r - 0.1))),
        lambda r: models.nash_game(lambda x: x, shared=lambda x: r * x.sum() - 1).feasible,
    ],
)
def test_a_projection_by_itself(make):
    assert_as_under_vmap(lambda radius, row: make(radius).project(row), rtol=1e-4)


def test_devices_differ_by_their_keys_or_their_numbers_alone():
    problem = Problem(lambda x, z: x - z, noise.Normal())
    rivals = {"only": methods.Extragradient(0.5, batch=4)}

    def run(_, seed):
        by_key = jaxsvi.compare(problem, 0.0, rivals, key=jax.random.key(seed), paths=2, steps=2)
        by_index = Problem(lambda x: x - jax.lax.axis_index("data").astype(x.dtype))
        return by_key["only"].x, jaxsvi.residual(by_index, 0.0)

    answers, residuals = jax.jit(on_each_device(run))(0.0, np.arange(3))
    alone = jaxsvi.compare(problem, 0.0, rivals, key=jax.random.key(2), paths=2, steps=2)
    np.testing.assert_allclose(answers[2], alone["only"].x, rtol=1e-5)
    assert residuals.tolist() == [0, 1, 2]


def test_an_operator_may_sum_over_the_devices():
    def answer(weight, row):
        return solve(Problem(lambda x: jax.lax.psum(weight * x - row, "data")), ZERO).x

    def loss(weight):
        return on_each_device(answer)(weight, ROWS).mean(0).sum()

    total = ROWS.mean(0).sum()
    np.testing.assert_allclose(
        jax.jit(jax.value_and_grad(loss))(0.5), [2 * total, -4 * total], 1e-5
    )


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_a_point_and_its_data_may_be_sharded(kind):
    mesh, target = mesh_of(kind), np.float32([1, -2, 3, 4, -5, 6])
    sharding = NamedSharding(mesh, P("data"))

    def total(c, x0):
        problem = Problem(
            lambda x, u: x + 0 * jax.nn.softplus(u * x) - c, noise.Uniform(), sets.Box(0 * c)
        )
        x = solve(problem, x0, key=KEY, tol=0, max_samples=2048).x
        return jnp.sum(x**2), x

    with jax.set_mesh(mesh):
        given = jax.device_put((target, 0 * target), sharding)
        gradient, x = jax.jit(jax.grad(total, has_aux=True))(*given)
        assert jax.typeof(x) == jax.typeof(given[1])
    np.testing.assert_allclose(x, np.maximum(target, 0), atol=1e-5)
    np.testing.assert_allclose(gradient, 2 * np.maximum(target, 0), atol=1e-5)


@pytest.mark.parametrize("feasible", [sets.Orthant(), sets.Polyhedron(-np.eye(2), 0.0)])
def test_a_batch_of_problems_may_be_sharded(feasible):
    def total(rows):
        x = jax.vmap(lambda row: solve(Problem(lambda x: 2 * x - row, None, feasible), ZERO).x)(
            rows
        )
        return x.sum(), x

    with jax.set_mesh(mesh_of()):
        gradient, x = jax.jit(jax.grad(total, has_aux=True))(jax.device_put(ROWS, P("data")))
    np.testing.assert_allclose(x, np.maximum(ROWS, 0) / 2, atol=1e-5)
    np.testing.assert_allclose(gradient, (ROWS > 0) / 2, atol=1e-5)


def test_the_drivers_take_a_mesh_of_their_own_under_set_mesh():
    rivals = {"only": methods.Extragradient(0.5, batch=100)}
    with jax.set_mesh(mesh := mesh_of()):
        c = jax.device_put(np.float32([1, 2, 3]), P("data"))
        problem = Problem(lambda x, u: x - c * u**2, noise.Uniform())
        run = jaxsvi.compare(problem, 0 * c, rivals, key=KEY, paths=2, steps=30, mesh=mesh)
        solution = solve(problem, 0 * c, key=KEY, tol=0, max_samples=2**14, mesh=mesh)
    np.testing.assert_allclose(np.asarray(run["only"].x)[0], [1 / 3, 2 / 3, 1], rtol=0.2)
    np.testing.assert_allclose(solution.x, [1 / 3, 2 / 3, 1], rtol=0.03)
