import jax
import numpy as np
import pytest

import jaxsvi
from benchmarks.peers import numpy_baseline
from jaxsvi import methods, models, sets

KEY = jax.random.key(0)


def test_the_schedule_is_the_papers():
    assert sum(numpy_baseline.batch_size(k) for k in range(250)) == 44_276_250


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_both_experiments_reach_their_solutions_in_the_dtype_asked_for(dtype):
    options = {"paths": 1, "batch": 5, "dtype": dtype}
    game, problem = models.cournot(KEY), models.complementarity(KEY, shifted=True)
    sales = numpy_baseline.cournot(game.cost, game.intercept, game.slope, **options)
    x = numpy_baseline.complementarity(problem.matrix, problem.shift, **options)
    assert sales.dtype == x.dtype == dtype
    np.testing.assert_allclose(sales[0], game.solution, atol=0.01)
    np.testing.assert_allclose(x[0], problem.solution, atol=0.02)


def test_without_noise_it_takes_the_same_steps_as_the_library(x64):
    matrix = np.asarray(models.complementarity(KEY).matrix) + np.eye(20)
    shift, start = np.linspace(-9, 9, 20), np.ones(20)
    theirs = numpy_baseline.any_operator(
        lambda x, xi: matrix @ x + xi,
        lambda rng, count: np.tile(shift, (count, 1)),
        lambda x: np.maximum(x, 0),
        start,
        steps=30,
        paths=1,
        batch=lambda k: 2000,
        dtype=np.float64,
    )
    problem = jaxsvi.Problem(lambda x: matrix @ x + shift, feasible=sets.Orthant())
    init, step = methods.InertialSEG().bind(problem)
    ours, _ = jax.lax.scan(step, init(start), jax.random.split(KEY, 30))
    np.testing.assert_allclose(theirs[0], ours.x, atol=1e-10)
