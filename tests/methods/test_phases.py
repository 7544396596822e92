"""The phases as a method, in a plain scan."""

import jax
import numpy as np
import pytest

from jaxsvi import InputError, Problem, methods, noise, sets


def scanned(method, problem, x0, steps):
    init, step = method.bind(problem)
    return jax.lax.scan(step, init(x0), jax.random.split(jax.random.key(0), steps))


def test_with_noise_they_solve_one_growing_sample_and_then_rest():
    problem = Problem(
        lambda x, z: x - z**2, noise.Normal(np.zeros(2), 1.0), sets.Box(0.0, [9, 0.5])
    )
    state, spent = scanned(methods.InteriorPoint(), problem, np.zeros(2), 30)
    assert state.x[1] == 0.5 and abs(state.x[0] - 1) < 4 * np.sqrt(2 / 2**20)
    assert spent.samples.sum() == 2**20 and spent.evaluations.sum() < 3 * 2**20
    assert spent.evaluations[-1] == 0


def test_the_second_method_takes_over_where_the_first_fails():
    repelling, both = Problem(lambda x: 1 - x - 0 * x**2), methods.Automatic()
    assert abs(scanned(methods.Newton(), repelling, 0.0, 100)[0].x - 1) >= 1
    assert float(scanned(both, repelling, 0.0, 110)[0].x) == pytest.approx(1)


def test_an_interior_point_step_solves_an_affine_problem_and_has_its_derivative():
    def first_step(limit):
        problem = Problem(lambda x: x - 3, None, sets.Polyhedron([[1, 2]], limit, lower=0))
        return (scanned(methods.InteriorPoint(), problem, np.zeros(2), 1)[0].x,) * 2

    slope, x = jax.jacrev(first_step, has_aux=True)(4.0)
    np.testing.assert_allclose([x, slope], [[2, 1], [0.2, 0.4]], rtol=1e-5)


def test_an_interior_point_step_needs_constraints():
    with pytest.raises(InputError, match="InteriorPoint needs a set that is stated by constraints"):
        scanned(methods.InteriorPoint(), Problem(lambda x: x, None, sets.L1Ball()), np.ones(2), 1)
