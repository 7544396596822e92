"""The default's projected steps solve an easy problem, and leave any other as they found it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvi import Problem, Status, methods, sets, solve

SIZE = 12
RNG = np.random.default_rng(0)
ROOT, ANSWER = np.float32(RNG.normal(size=(SIZE, SIZE))), np.float32(RNG.uniform(-1, 2, SIZE))
EASY, ROTATION = ROOT @ ROOT.T / SIZE + np.eye(SIZE, dtype="f"), ROOT - ROOT.T
START, SOLUTION = np.full(SIZE, 0.5, "f"), ANSWER.clip(0, 1)


def planted(matrix):
    """Where `ANSWER` is beyond a bound, that bound holds with a force."""
    force = SOLUTION - ANSWER
    return Problem(lambda x: matrix @ (x - SOLUTION) + force, None, sets.Box(0.0, 1.0))


@pytest.mark.parametrize("units", [1e-6, 1.0, 1e6])
def test_an_easy_problem_takes_no_jacobian(units):
    problem = planted(EASY)
    found = solve(problem.replace(operator=lambda x: units * problem.operator(x)), START)
    newtons = solve(problem, START, method=methods.Newton())
    assert found.converged and found.steps <= 2 and found.evaluations < newtons.evaluations
    np.testing.assert_allclose(found.x, SOLUTION, atol=1e-6)


def test_a_rotation_gets_newtons_own_steps():
    problem = Problem(lambda x: ROTATION @ (x - ANSWER) + 1e-3 * (x - ANSWER) ** 3)
    found, newtons = (solve(problem, START, method=m) for m in (None, methods.Newton()))
    assert found.converged and found.steps == newtons.steps
    assert found.evaluations <= newtons.evaluations + 40
    np.testing.assert_allclose(found.x, ANSWER, atol=1e-4)


def test_an_affine_problem_that_they_fail_on_takes_a_step_or_two():
    found = solve(planted(ROTATION + 0.01 * EASY), START)
    assert found.converged and found.steps <= 2
    np.testing.assert_allclose(found.x, SOLUTION, atol=1e-5)


def test_easy_and_hard_members_of_a_batch_are_each_solved():
    matrices = jnp.stack([EASY, ROTATION + 0.01 * EASY])
    found = jax.vmap(lambda matrix: solve(planted(matrix), START))(matrices)
    assert found.converged.all() and found.evaluations[0] < found.evaluations[1]
    np.testing.assert_allclose(found.x, [SOLUTION] * 2, atol=1e-4)


def test_a_limit_on_the_steps_limits_a_sweep_too():
    found = solve(Problem(lambda x: x**3 - 5), 0.7, max_steps=1)
    assert found.status == Status.MAX_STEPS and found.evaluations <= 6
