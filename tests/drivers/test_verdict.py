"""`solve` on awkward input: the right status, and never a wrong answer called right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxsvi import InputError, Problem, Status, methods, noise, sets, solve

MATRIX = np.array([[2.0, 1], [-1, 1]])
ANSWER, ONES = np.array([2.0, 3]), np.ones(2)


def family(scale, slope, offset, wall, x):
    """One operator for most cases, so that they share one compiled solver."""
    value = scale * (slope * (MATRIX @ (x + 0.1 * jnp.sin(x))) + offset)
    return jnp.where(x[0] > wall, jnp.nan, value)


def problem(scale=1.0, slope=1.0, offset=None, wall=np.inf, box=None):
    offset = -MATRIX @ (ANSWER + 0.1 * np.sin(ANSWER)) if offset is None else offset
    return Problem(Partial(family, scale, slope, offset, wall), None, box or sets.Box(0.0, np.inf))


@pytest.mark.parametrize("x0", [[1, 1], np.array([1, 1]), jnp.ones(2, int), (1.0, 1), ONES])
def test_any_kind_of_start_works(x0):
    solution = solve(problem(), x0, key=jax.random.PRNGKey(0), tol=1e-5)
    assert solution.converged and solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, ANSWER, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_start_decides_the_dtype(x64, dtype):
    solution = solve(Problem(lambda x: x**3 - ANSWER.astype(dtype)), ONES.astype(dtype))
    assert solution.converged and solution.x.dtype == dtype
    np.testing.assert_allclose(
        solution.x, np.cbrt(ANSWER), rtol=1e-6 if dtype is np.float32 else 1e-10
    )


@pytest.mark.parametrize("tol", [None, 1e-5])
def test_a_start_at_the_solution_is_returned_at_once(tol):
    solution = solve(problem(), ANSWER, tol=tol)
    assert solution.converged and solution.steps == 0
    np.testing.assert_array_equal(solution.x, ANSWER)


@pytest.mark.parametrize("scale", [1e6, 1e-6, 1e-20])
def test_the_units_of_the_operator_do_not_matter(scale):
    box = sets.Box(0.0, 2.5)
    plain = solve(problem(box=box), ONES, tol=1e-5)
    scaled = solve(problem(scale, box=box), ONES, tol=1e-5 * scale)
    assert plain.converged and scaled.converged and abs(scaled.steps - plain.steps) <= 1
    np.testing.assert_allclose(scaled.x, plain.x, atol=1e-5)


@pytest.mark.parametrize("start", [0.0, 1e9])
@pytest.mark.parametrize("tol", [None, 1e-5])
def test_no_solution_is_never_converged(start, tol):
    solution = solve(problem(slope=0.0, offset=-ONES), start * ONES, tol=tol)
    assert solution.status == Status.DIVERGED and np.isfinite(solution.x).all()
    assert solution.residual >= 1


@pytest.mark.parametrize("wall", [1.5, 0.5])
def test_nan_gives_its_status_and_the_last_finite_point(wall):
    solution = solve(problem(wall=wall), ONES, tol=1e-5)
    assert solution.status == Status.NOT_FINITE and "NaN" in repr(solution)
    assert solution.x[0] <= max(wall, 1)


def test_a_tolerance_below_rounding_stops_soon_at_the_solution():
    solution = solve(problem(), ONES, tol=1e-12)
    assert solution.status == Status.PRECISION_LIMIT and solution.steps < 20
    np.testing.assert_allclose(solution.x, ANSWER, atol=1e-5)


def test_rounding_never_passes_for_convergence():
    for tol in np.logspace(-4, -8, 17):
        solution = solve(problem(), ONES, tol=float(tol))
        x = np.asarray(solution.x, float)
        true = np.linalg.norm(MATRIX @ (x + 0.1 * np.sin(x) - ANSWER - 0.1 * np.sin(ANSWER)))
        assert true <= solution.residual and solution.converged == (solution.residual <= tol)


def test_tol_zero_takes_every_step():
    solution = solve(problem(), ONES, tol=0, max_steps=300)
    assert solution.status == Status.MAX_STEPS and solution.steps == 300
    np.testing.assert_allclose(solution.x, ANSWER, atol=1e-5)


def test_a_tiny_step_is_not_convergence_and_nan_stops_any_method():
    crawl = solve(problem(), ONES, method=methods.InertialSEG(step_size=1e-12), tol=1e-4)
    assert crawl.status == Status.MAX_STEPS
    walled = solve(problem(wall=1.5), ONES, method=methods.InertialSEG(step_size=0.1), tol=1e-4)
    assert walled.status == Status.NOT_FINITE and walled.x[0] <= 1.5


def test_a_jump_across_zero_stalls_if_it_has_no_ramp():
    assert solve(Problem(lambda x: jnp.floor(x) - 0.5), 0.0).status == Status.STALLED


def test_under_vmap_each_problem_has_its_own_fate():
    def one(wall, lower):
        return solve(problem(wall=wall, box=sets.Box(lower, 5.0)), ONES, tol=1e-5)

    solutions = jax.vmap(one)(jnp.array([9.0, 0, 9, 9]), jnp.array([0.0, 0, 6, 0]))
    fates = [Status.CONVERGED, Status.NOT_FINITE, Status.EMPTY_SET, Status.CONVERGED]
    assert solutions.status.tolist() == fates
    np.testing.assert_allclose(solutions.x[::3], [ANSWER, ANSWER], atol=1e-5)


def test_new_numbers_do_not_recompile(compilations):
    def operator(target, x):
        return x - target

    solve(Problem(Partial(operator, ONES), None, sets.Box(0.0, 9.0)), 2 * ONES, tol=1e-3)
    compilations.clear()
    again = solve(Problem(Partial(operator, ANSWER), None, sets.Box(1.0, 2.5)), -ONES, tol=1e-5)
    assert not compilations
    np.testing.assert_allclose(again.x, [2, 2.5], atol=1e-5)


def test_a_noisy_problem_asks_for_a_key():
    with pytest.raises(InputError, match="needs a key"):
        solve(Problem(lambda x, xi: x - xi, noise.Normal()), 0.0)


@pytest.mark.parametrize(
    "options",
    [
        {"tol": -1.0},
        {"tol": np.nan},
        {"max_steps": 2.5},
        {"method": "newton"},
        {"key": 0},
        {"mesh": 2},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        solve(problem(), ONES, **options)


@pytest.mark.parametrize("start", [[88.0, 1.0], [88.0, 88.0], [1.0, 88.5]])
def test_an_operator_near_overflow_is_not_taken_for_zero(start):
    solution = solve(Problem(lambda x: jnp.exp(x) - 2), start)
    assert not solution.converged or np.allclose(solution.x, np.log(2), atol=1e-5)
    assert solution.residual > 0


TINY = [1, 0.1 + 1.8e-5, -9e-7 - 1e-14, -1.8e-19]


def cubic(c, h):
    return c[0] * h**3 + c[1] * h**2 + c[2] * h + c[3]


@pytest.mark.parametrize("coefficients", [TINY, [0, 1, -1, -1e-12]])
def test_a_root_is_not_called_divergence_because_the_terms_at_the_start_are_tiny(coefficients):
    solution = solve(Problem(Partial(cubic, np.array(coefficients)), None, sets.Orthant()), 0.0)
    assert solution.converged
    assert solution.x == pytest.approx(np.roots(coefficients).real.max(), rel=2e-6)


@pytest.mark.parametrize(
    ("law", "feasible"),
    [(None, sets.Polyhedron([[1, 1]], [1], lower=0)), (noise.Normal(1.0, 0.1), sets.Orthant())],
    ids=["polyhedron", "noisy"],
)
def test_the_steps_leave_such_a_start_though_the_operator_falls_there(law, feasible):
    problem = Problem(lambda h, z=1.0: z * cubic(TINY, h), law, feasible)
    solution = solve(problem, np.zeros(2), key=jax.random.key(0))
    assert solution.converged
    np.testing.assert_allclose(solution.x, np.roots(TINY).real.max(), rtol=1e-5)


@pytest.mark.parametrize(
    ("law", "feasible"),
    [
        (None, sets.Orthant()),
        (noise.Uniform(0.5, 1.5), sets.Orthant()),
        (None, sets.Polyhedron([[1, 1]], [9], lower=0)),
        (None, sets.Ball(radius=9.0)),
    ],
    ids=["vector", "noisy", "polyhedron", "ball"],
)
def test_nor_is_it_in_other_forms(law, feasible):
    def operator(x, u=1.0):
        return u**2 * jnp.stack([x[0] - 2 * x[1] - 1e-9, 1e-9 * (x[1] - 1)])

    solution = solve(Problem(operator, law, feasible), np.zeros(2), key=jax.random.key(0))
    assert solution.converged
    np.testing.assert_allclose(solution.x, [2, 1], rtol=1e-5)


def test_the_placeholders_of_the_loop_do_not_trip_a_check_for_nan():
    with jax.debug_nans(True), jax.debug_infs(True):
        assert solve(problem(box=sets.Box(0.0, 9.0)), ONES).converged
