"""`smoothing=` where the constraints leave no room, and down to 0."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxsvi
from benchmarks.problems import layers
from jaxsvi import Problem, sets, solve

# Edges 01, 13, 03 and the dead end 02; a row for each node
FLOW = np.array([[1, 0, 1, 1], [-1, 1, 0, 0], [0, 0, 0, -1], [0, -1, -1, 0]], float)
PATHS = sets.Polyhedron(Aeq=FLOW, beq=[1, 0, 0, -1], lower=0)


def smoothed(costs, feasible, mu=0.1):
    return solve(Problem(lambda x: costs, None, feasible), jnp.zeros_like(costs), smoothing=mu)


def root(function, low=0.0, high=1.0):
    return scipy.optimize.brentq(function, low + 1e-12, high - 1e-12, xtol=1e-14)


@pytest.mark.parametrize(("dtype", "tol"), [("f4", 2e-5), ("f8", 1e-10)])
@pytest.mark.usefixtures("x64")
def test_a_dead_end_gets_no_flow_and_the_rest_is_smoothed(dtype, tol):
    costs = jnp.array([1, 1, 2.2, 1], dtype)
    share = root(lambda p: -0.2 - 0.2 / p + 0.1 / (1 - p))
    slope = -1 / (0.2 / share**2 + 0.1 / (1 - share) ** 2)
    solution, gradient = smoothed(costs, PATHS), jax.grad(lambda c: smoothed(c, PATHS).x[0])(costs)
    assert solution.converged and round(share, 4) == 0.7808 and solution.x[3] == 0
    np.testing.assert_allclose(solution.x, [share, share, 1 - share, 0], atol=tol)
    np.testing.assert_allclose(gradient, slope * np.array([1, 1, -1, 0]), atol=10 * tol)
    prices = jaxsvi.multipliers(Problem(lambda x: costs, None, PATHS), solution)
    np.testing.assert_allclose(prices.lower[:3] * solution.x[:3], 0.1, atol=tol)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def top_two(scores, upper):
    feasible = sets.Polyhedron(Aeq=np.ones((1, 4)), beq=[2], lower=0, upper=upper)
    solution, slopes = smoothed(-scores, feasible), jax.jacfwd(lambda s: smoothed(-s, feasible).x)
    return solution, slopes(scores)


def test_padding_may_leave_one_point_or_many():
    upper = np.float32([[1, 1, 0, 0], [1, 0, 1, 1]])
    solutions, slopes = top_two(np.float32([2, 9, 2, 2]), upper)
    assert solutions.converged.all() and not slopes[0].any() and slopes[1, 0, 0] > 0.1
    np.testing.assert_allclose(solutions.x, [[1, 1, 0, 0], [2 / 3, 0, 2 / 3, 2 / 3]], atol=1e-6)


def test_rows_that_force_each_other_count_as_an_equation():
    pinched = sets.Polyhedron(A=[[1, 1], [-1, -1]], b=[1, -1], lower=0)
    solution, share = (
        smoothed(jnp.array([1, 2.0]), pinched),
        root(lambda p: 10 + 1 / p - 1 / (1 - p)),
    )
    assert solution.converged
    np.testing.assert_allclose(solution.x, [share, 1 - share], rtol=1e-5)


@pytest.mark.parametrize("room", [1e-2, 1e-4])
def test_a_little_room_is_not_taken_for_none(room):
    thin = sets.Polyhedron(A=[[1, 1, 0], [0, 0, 1]], b=[room, 1], lower=0)
    solution = smoothed(jnp.zeros(3), thin)
    np.testing.assert_allclose(solution.x, [room / 3, room / 3, 0.5], rtol=1e-4)


def test_a_curved_row_may_stand_beside_a_forced_bound():
    feasible = sets.Intersection(sets.Ball(0, 2.0), PATHS)
    solution = smoothed(jnp.array([1, 1, 2.2, 1]), feasible)
    assert solution.converged and solution.x[3] == 0 and 0.7 < solution.x[0] < 0.78


@pytest.mark.usefixtures("x64")
def test_a_traced_smoothing_may_fall_to_zero():
    mus = np.array([1, 1e-3, 1e-9, 1e-15, 0])
    solutions = jax.vmap(lambda mu: smoothed(jnp.array([1, 2.0]), sets.Simplex(), mu))(mus)
    assert solutions.converged.all() and solutions.x[-1].tolist() == [1, 0]
    second = 2 * mus / (1 + 2 * mus + np.sqrt(1 + 4 * mus**2))
    np.testing.assert_allclose(solutions.x[:, 1], second, rtol=1e-9)


@pytest.mark.usefixtures("x64")
def test_every_shortest_path_of_a_batch_takes_one_step_or_two():
    """Uncapped, the corrector holds a quarter of these short of the path."""
    family = layers.shortest_paths(5, 32)
    feasible = sets.Polyhedron(Aeq=family.A, beq=family.b, lower=0)
    solutions = jax.vmap(lambda theta: smoothed(-theta, feasible))(family.thetas)
    assert solutions.converged.all() and solutions.steps.max() <= 2
    np.testing.assert_allclose(solutions.x, layers.exact(family)[0], atol=1e-10)


def random_flows(rng):
    """Feasible flows on 10 nodes and 24 edges, with dead ends and closed edges; the least cost."""
    while True:
        tails, rows, demand = rng.integers(0, 9, 24), np.zeros((10, 24)), np.zeros(10)
        rows[tails, range(24)] = 1
        rows[np.minimum(tails + rng.integers(1, 4, 24), 9), range(24)] -= 1
        demand[0] = volume = rng.choice([1, 0.3, 250])
        demand[rng.integers(6, 10)] = -volume
        upper = rng.choice([0, volume, volume / 2, np.inf], 24, p=[0.1, 0.3, 0.2, 0.4])
        costs = rng.uniform(0.5, 3, 24)
        best = scipy.optimize.linprog(costs, A_eq=rows, b_eq=demand, bounds=np.c_[0 * costs, upper])
        if best.success:
            yield costs, rows, demand, upper, best.fun


@pytest.mark.usefixtures("x64")
def test_random_flows_cost_at_most_mu_for_each_bound_more_than_the_best():
    flows = itertools.islice(random_flows(np.random.default_rng(0)), 32)
    *data, best = map(np.array, zip(*flows, strict=True))

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, 0, 0, 0, None))
    def solved(costs, rows, demand, upper, mu):
        return smoothed(costs, sets.Polyhedron(Aeq=rows, beq=demand, lower=0, upper=upper), mu)

    for mu in (1.0, 1e-4, 1e-12, 0.0):
        solutions = solved(*data, mu)
        excess = (solutions.x * data[0]).sum(1) - best
        assert solutions.converged.all() and ((excess > -1e-9) & (excess < 48 * mu + 1e-9)).all()
