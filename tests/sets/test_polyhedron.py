"""The projection onto linear constraints, on the instances that break such methods."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import linprog

from jaxsvi import InputError, sets
from jaxsvi.sets._dual_newton import Rows, Warm, solve_dual
from jaxsvi.sets._polyhedral import normalised

M, N = 12, 6


@jax.jit
def project(x, A, b, lower):
    return sets.Polyhedron(A, b, lower=lower).project(x)


def nearest(x, A, b, lower):
    y = cp.Variable(len(x))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - x)), [A @ y <= b, y >= lower])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return y.value


def network(rng, links, routes):
    A = (rng.random((links, routes)) < 4 / links).astype(float)
    A[rng.integers(links, size=routes), np.arange(routes)] = 1
    return A, rng.integers(0, 5, links).astype(float)


SPOILT = {
    "repeated": lambda A, b: (A, b),
    "redundant": lambda A, b: (A + A[::-1], b + b[::-1]),
    "zero": lambda A, b: (0 * A, np.arange(len(b)) % 2),
    "switched off": lambda A, b: (-A, b + np.inf),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", SPOILT)
def test_extra_and_badly_scaled_rows_change_nothing(kind, dtype, x64):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A, b, x = rng.normal(size=(M // 2, N)), rng.random(M // 2), 3 * rng.normal(size=N)
        more, limits = SPOILT[kind](A, b)
        scale = 10.0 ** rng.choice([-6, 0, 6], M)
        y = project(
            x.astype(dtype),
            np.vstack([A, more]) * scale[:, None],
            np.append(b, limits) * scale,
            -1.0,
        )
        np.testing.assert_allclose(
            y, nearest(x, A, b, -1), atol=1e-5 if dtype is np.float32 else 1e-8
        )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["one vertex", "opposite pairs", "zero capacities"])
def test_sets_with_no_interior_agree_with_cvxpy(kind, dtype, x64):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, inside, x = rng.normal(size=(M, N)), rng.random(N), 3 * rng.normal(size=N)
        if kind == "opposite pairs":
            A[:4] = -A[4:8]
        A, b = network(rng, M, N) if kind == "zero capacities" else (A, A @ inside)
        y = project(x.astype(dtype), A, b, 0.0)
        np.testing.assert_allclose(
            y, nearest(x, A, b, 0), atol=1e-4 if dtype is np.float32 else 1e-6
        )


def test_a_far_point_lands_feasible_on_the_right_vertex(x64):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        (A, b), direction = network(rng, M, N), rng.random(N)
        y = np.asarray(project((1e8 * direction).astype(np.float32), A, b, 0.0))
        assert np.max(A @ y - b) < 2e-5
        np.testing.assert_allclose(y, linprog(-direction, A, b).x, atol=1e-4)


def test_hundreds_of_routes_take_few_steps_cold_and_fewer_warm():
    rng = np.random.default_rng(0)
    (A, b), x = network(rng, 60, 600), rng.random(600)
    feasible = sets.Polyhedron(scipy.sparse.csr_array(A), b + 1, lower=0)
    rows = jax.jit(lambda s: normalised(Rows.of(s._constraints(x))))(feasible)

    def step(warm, x):
        last, solved, usual = solve_dual(x, rows, warm)
        return Warm(last.multipliers, usual), (jnp.maximum(last.w, 0), solved, last.steps)

    path = jnp.asarray(x + 1e-4 * rng.normal(size=(20, 600)).cumsum(axis=0))
    y, solved, steps = jax.lax.scan(step, Warm.cold(60, rows.b.dtype), path)[1]
    assert solved.all()
    assert steps[0] <= 15
    assert steps[1:].mean() <= 2
    np.testing.assert_allclose(y[-1], nearest(np.asarray(path[-1]), A, b + 1, 0), atol=1e-5)


def test_rounding_does_not_build_up_over_warm_calls_with_dependent_rows():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(6, 2)) @ rng.normal(size=(2, 5))
    b, path = A @ rng.normal(size=5), rng.normal(size=(3000, 5))
    path[1000] *= 1e6
    feasible = sets.Affine(A, b)
    y = jax.lax.scan(
        lambda w, x: feasible._project_from(x, w)[::-1], feasible._warm_start(path[0]), path
    )[1]
    exact = path - (path @ A.T - b) @ np.linalg.pinv(A, rtol=1e-10).T
    np.testing.assert_allclose(np.delete(y, 1000, 0), np.delete(exact, 1000, 0), atol=1e-5)


def test_one_empty_set_under_vmap_harms_no_other():
    def run(b):
        return sets.Polyhedron([[1.0], [-1.0]], [b, -1]).project(jnp.array([5.0]))[0]

    y, slope = jax.jit(jax.vmap(jax.value_and_grad(run)))(jnp.array([0.0, 2.0]))
    np.testing.assert_allclose([y, slope], [[np.nan, 2], [np.nan, 1]], rtol=1e-6)


def test_a_degenerate_vertex_holds_the_point_and_a_tie_is_one_sided():
    pyramid = sets.Polyhedron([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]], 0)
    jacobian = jax.jit(jax.jacrev(pyramid.project))
    np.testing.assert_allclose(jacobian(jnp.array([0.0, 0, 1])), 0, atol=1e-6)
    normal = np.array([1, 0, 1])
    on_face = np.eye(3) - np.outer(normal, normal) / 2
    np.testing.assert_allclose(jacobian(jnp.array([1.0, 0, -1])), on_face, atol=1e-6)


def test_linearize_leaves_no_loop_for_the_tangents():
    feasible = sets.Polyhedron([[1, 2]], 1, lower=0)

    def check(x):
        tangent = jax.linearize(lambda x: feasible._project_from(x, None)[0], x)[1]
        assert "while" not in str(jax.make_jaxpr(tangent)(x))

    jax.eval_shape(check, jnp.ones(2))


def test_the_gap_is_accurate_in_float32_where_the_force_is_nearly_normal():
    gap = jax.jit(lambda A, b, x, g: sets.Polyhedron(A, b, lower=0)._gap(x, g))
    for seed in range(10):
        rng = np.random.default_rng(seed)
        (A, b), z = network(rng, M, N), 3 * rng.random(N)
        x = nearest(z, A, b + 1, 0)
        g = x - z + 1e-3 * rng.normal(size=N)
        assert gap(A, b + 1, x, g) == pytest.approx(g @ x - linprog(g, A, b + 1).fun, abs=1e-5)


@pytest.mark.parametrize(
    "parts",
    [
        {"A": [[1, 1, -1, 0]], "b": [0], "lower": [0.1, 0.2, 0.3, 1e4]},
        {"A": [[-1, 0]], "b": [-1e-12], "lower": [0, 1e10], "upper": [1, 1e30]},
        {"A": [[-1, 0], [0, 1]], "b": [-1e-12, 1e15]},
    ],
)
def test_a_tiny_violation_beside_a_large_limit_does_not_make_a_set_empty(parts):
    sets.Polyhedron(**parts)


def test_an_empty_set_is_still_found_beside_a_large_limit():
    with pytest.raises(InputError, match="empty"):
        sets.Polyhedron([[-1, 0], [1, 0]], [-2e-12, 1e-12], lower=[0, 1e10], upper=[1, 1e30])
