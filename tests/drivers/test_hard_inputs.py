"""Problems on which a solver is tempted to a wrong answer, or to none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.ode import odeint
from jax.tree_util import Partial

from jaxsvi import Problem, Status, methods, models, noise, sets, solve
from tests.known_answers import EMISSIONS, KNOWN, river_basin

KEY = jax.random.key(0)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_large_row_does_not_excuse_small_ones(wrap):
    def market(v):
        return jnp.stack([0.02 - v[2], 0.05 - v[2], v[0] + v[1] - 1e5])

    problem = models.complementarity_problem(market, upper=[8e4, 8e4, np.inf])
    solution = wrap(lambda x0: solve(problem, x0))(np.zeros(3))
    assert solution.converged
    np.testing.assert_allclose(solution.x, [8e4, 2e4, 0.05], rtol=1e-5)


def test_a_steep_start_does_not_loosen_the_test():
    def operator(u):
        a, b, c = jnp.exp(u)
        return jnp.stack([a + c - 2, b + c - 1, u[2] - u[0] - u[1] - 2])

    solution = solve(Problem(operator), np.full(3, 35.0))
    assert solution.converged
    np.testing.assert_allclose(solution.x, [0.1033, -2.2184, -0.1152], atol=1e-4)


def transport(demand):
    cost = 0.09 * np.array([[2.5, 1.7, 1.8], [2.5, 1.8, 1.4]])

    def operator(v):
        x, w, p = v[:6].reshape(2, 3), v[6:8], v[8:]
        margins = w[:, None] + cost - p[None]
        return jnp.concatenate(
            [margins.ravel(), np.array([350.0, 600]) - x.sum(1), x.sum(0) - demand]
        )

    return solve(models.complementarity_problem(operator), np.r_[np.zeros(6), np.ones(5)])


def test_demand_above_supply_has_no_solution_and_says_so_promptly(x64):
    np.testing.assert_allclose(transport(np.array([325.0, 300, 275])).x[8:], [0.225, 0.153, 0.126])
    short = transport(np.array([425.0, 300, 275]))
    assert short.status in (Status.DIVERGED, Status.STALLED) and short.steps < 600
    assert "no solution" in short.message


def two_players_with_the_same_two_limits(v):
    x, prices = v[:3], v[3:].reshape(2, 2)
    slopes = jnp.stack([-1.0, 2 * x[1] - 1, 2 * x[2] - 3 * x[0]])
    slacks = jnp.stack([1 - x[0] - x[1], x[0] + x[1] - x[2]])
    return jnp.concatenate([slopes.at[:2].add(prices[:, 0] - prices[:, 1]), slacks, slacks])


def test_multipliers_that_run_off_and_cancel_excuse_nothing(x64):
    class Leap(methods.Method):
        def start(self, x):
            return methods.Iterate(x, 1.0)

        def update(self, now, step):
            return now._replace(x=jnp.array([2 / 3, 1 / 3, 1, 1e15 + 1, 1e15, 1e15, 1e15]))

    upper = np.array([np.inf, np.inf, 2, *[np.inf] * 4])
    problem = models.complementarity_problem(two_players_with_the_same_two_limits, upper=upper)
    assert solve(problem, np.zeros(7), method=Leap()).status == Status.DIVERGED
    for start in 0.0, 1.0, 10.0:
        solution = solve(problem, np.full(7, start))
        value = problem.operator(solution.x)
        assert solution.converged
        assert np.abs(np.clip(value, solution.x - upper, solution.x)).max() < 1e-9


@pytest.mark.parametrize(
    "operator",
    [
        lambda x: jnp.stack([x[0] - x[1] - 1, x[1] - x[0] - 1]),
        lambda x: -jnp.exp(-x),
        lambda x: x * x + 1e-3,
    ],
    ids=["far out", "fades", "just misses"],
)
def test_an_equation_with_no_root_is_never_converged(operator):
    solution = solve(Problem(operator), np.ones(2))
    assert not solution.converged and solution.steps < 1000 and "float64" in solution.message


def test_variables_of_very_different_sizes_are_all_solved_with_noise():
    s = np.float32([1e6, 1e-3])
    problem = models.minimisation(
        lambda x, d: jnp.sum(((x - d) / s) ** 2), noise=noise.Normal(s, 0.2 * s)
    )
    solution = solve(problem, np.zeros(2), key=KEY)
    assert solution.converged
    np.testing.assert_allclose(solution.x, s, rtol=1e-4)


def test_an_equation_may_have_either_sign():
    mixed = np.array([[-2.0, 1, 0], [1, 3, 1], [0, -1, -1]])
    for matrix in -np.eye(3), mixed, np.eye(3)[::-1]:
        solution = solve(Problem(lambda x, m=matrix: m @ (x - 1)), np.zeros(3))
        assert solution.converged
        np.testing.assert_allclose(solution.x, 1, rtol=1e-6)


def test_a_cost_is_still_minimised_from_beside_its_maximum():
    well = models.minimisation(lambda x: x**4 / 4 - x**2 / 2)
    assert [abs(float(solve(well, x0).x)) for x0 in (0.01, -0.1, 0.3)] == pytest.approx([1] * 3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_steep_coordinate_does_not_hold_up_the_others(dtype, x64):
    v, weight = np.array([1, 0.3, -0.5], dtype), dtype(0.07)
    problem = Problem(lambda x: weight * (jnp.log(x) + 1) - v, None, sets.Simplex())
    solution = solve(problem, np.full(3, 1 / 3, dtype))
    assert solution.converged
    rounding = 4 * np.finfo(dtype).eps  # of the simplex's total
    np.testing.assert_allclose(solution.x, jax.nn.softmax(v / weight), rtol=0, atol=rounding)


def test_rounding_inside_an_opaque_call_is_allowed_for():
    def misfit(k):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return (0.3 - odeint(lambda y, _, k: -k * y, jnp.ones(()), jnp.arange(2.0), k)[1]) ** 2

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        solution = solve(models.minimisation(misfit), 1.0)
    assert solution.converged and float(solution.x) == pytest.approx(-np.log(0.3), abs=2e-5)


def test_a_point_outside_the_domain_of_a_cost_is_no_solution():
    def barrier(x):
        return -x - 0.1 * (jnp.log(1 - x) + jnp.log(1 + x))

    inside = models.minimisation(barrier, sets.Box(-10, 10))
    assert float(solve(inside, 0.0).x) == pytest.approx(1.01**0.5 - 0.1, rel=1e-6)
    assert solve(inside, 10.0).status == Status.NOT_FINITE
    game = models.nash_game([lambda x: 3 * x[0] - jnp.log(x[0]), lambda x: (x[1] - x[0]) ** 2])
    np.testing.assert_allclose(solve(game, np.ones(2)).x, 1 / 3, rtol=1e-6)


def test_a_guarded_cost_keeps_its_exact_means():
    problem = models.minimisation(lambda x, d: d * x - jnp.log(x), noise=noise.Normal(3.0, 1.0))
    solution = solve(problem, 1.0, key=KEY)
    assert solution.samples == 2**30 and float(solution.x) == pytest.approx(1 / 3, abs=1e-4)


def test_nearly_parallel_rows_are_solved_and_differentiated(x64):
    def answer(b):
        rows = sets.Polyhedron(A=[[1, 0.3333]], b=b[:1], Aeq=[[3, 1]], beq=b[1:])
        solution = solve(Problem(lambda x: x - np.array([2.0, -3]), None, rows), np.zeros(2))
        return solution.x, solution

    slopes, solution = jax.jacrev(answer, has_aux=True)(np.array([1.0, 3]))
    assert solution.converged
    np.testing.assert_allclose(solution.x, [1, 0], atol=1e-9)
    np.testing.assert_allclose(slopes, np.linalg.inv([[1, 0.3333], [3, 1]]), rtol=1e-6)


def rescaled(operator, rows, units, y):
    return rows * operator(units * y)


def scales(seed, size):
    return 10 ** np.random.default_rng(seed).uniform(-6, 6, (2, size))


@pytest.mark.parametrize("name", ["kojima_shindo", "oligopoly", "murty"])
def test_no_choice_of_units_changes_the_answer_on_a_box(name, x64):
    operator, feasible, x0, answers = KNOWN[name]

    @given(st.integers(0, 2**31))
    def check(seed):
        rows, units = scales(seed, len(x0))
        solution = solve(
            Problem(Partial(rescaled, Partial(operator), rows, units), None, feasible), x0 / units
        )
        assert solution.converged
        assert min(np.abs(solution.x * units - np.array(a, float)).max() for a in answers) < 1e-4

    check()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_no_choice_of_units_changes_the_answer_on_a_polyhedron(wrap, x64):
    @wrap
    def answer(rows, units):
        limits = sets.Polyhedron(
            rows[:2, None] * np.array(EMISSIONS) * units[None], 100 * rows[:2], lower=0
        )
        return solve(
            Problem(lambda y: rows[2] * units * river_basin(units * y), None, limits), np.zeros(3)
        )

    @given(st.integers(0, 2**31))
    def check(seed):
        rows, units = scales(seed, 3)
        solution = answer(rows, units)
        assert solution.converged
        np.testing.assert_allclose(solution.x * units, [21.144796, 16.027853, 2.725963], rtol=1e-6)

    check()


@pytest.mark.parametrize("method", [None, methods.Newton(), methods.GoldenRatio()])
def test_in_float32_bad_units_may_fail_but_never_pass_for_an_answer(method):
    matrix, answer = np.float32([[2, 1, 0], [-1, 2, 1], [0, -1, 1]]), np.float32([1, 0, 3])

    def operator(x):
        return matrix @ (x - answer) + np.float32([0, 1, 0])

    @given(st.integers(0, 2**31))
    def check(seed):
        rows, units = np.float32(scales(seed, 3))
        problem = Problem(Partial(rescaled, Partial(operator), rows, units), None, sets.Orthant())
        solution = solve(problem, 1 / units, method=method, max_steps=2000)
        if method is None or solution.converged:
            assert solution.converged
            np.testing.assert_allclose(solution.x * units, answer, atol=1e-3)
        else:
            assert "float64" in solution.message

    check()


def test_prices_that_are_not_unique_do_not_run_off_in_float32():
    """The conditions of Facchinei and Kanzow's game A.8, where two players price the same rows."""
    rows = np.float32([[1, 1, 0], [-1, -1, 1]] * 2)
    priced_by = np.float32([[1, 0, 0]] * 2 + [[0, 1, 0]] * 2)
    own = np.float32([[0, 0, 0], [0, 2, 0], [-3, 0, 2]])
    matrix = np.block([[own, (rows * priced_by).T], [-rows, np.zeros((4, 4), "f")]])
    offset, upper = np.float32([-1, -1, 0, 1, 0, 1, 0]), np.where(np.arange(7) == 2, 2, np.inf)
    problem = Problem(lambda w: matrix @ w + offset, None, sets.Box(0.0, upper))
    found = solve(problem, np.float32([10, 10, 10, 0, 0, 0, 0]))
    x = np.asarray(found.x)
    assert found.converged and 0.5 - 1e-3 <= x[0] <= 2 / 3 + 1e-3
    np.testing.assert_allclose(x[1:3], [1 - x[0], 1.5 * x[0]], atol=1e-3)
