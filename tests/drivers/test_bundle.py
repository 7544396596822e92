"""Costs with kinks that no comparison shows: a sort, a norm, a search and an inner program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from benchmarks.problems import long_programs
from jaxsvi import models, multipliers, sets, solve

DAYS, ASSETS, WORST = 20, 3, 4


def least_mean_of_worst_days(returns):
    """As a linear program in the weights, a threshold, and each day's loss beyond it."""
    cost = np.r_[np.zeros(ASSETS), 1, np.full(DAYS, 1 / WORST)]
    beyond = np.c_[-returns, -np.ones(DAYS), -np.eye(DAYS)]
    budget = [np.r_[np.ones(ASSETS), np.zeros(DAYS + 1)]]
    bounds = [(0, None)] * ASSETS + [(None, None)] + [(0, None)] * DAYS
    return optimize.linprog(cost, beyond, np.zeros(DAYS), budget, [1], bounds).x[:ASSETS]


@pytest.mark.parametrize("seed", range(6))
def test_a_cost_through_a_sort_ends_where_its_linear_program_does(seed):
    returns = np.random.default_rng(seed).normal(0.01, 0.05, (DAYS, ASSETS)).astype(np.float32)
    problem = models.minimisation(lambda w: jnp.sort(-returns @ w)[-WORST:].mean(), sets.Simplex())
    solution = solve(problem, np.ones(ASSETS) / ASSETS)
    assert solution.converged
    np.testing.assert_allclose(solution.x, least_mean_of_worst_days(returns), atol=1e-4)
    if seed == 0:  # the gradient at the answer is that of one side, and gives no price
        assert np.isnan(multipliers(problem, solution).equality).all()


def test_a_group_lasso_shrinks_each_group_and_has_no_false_derivative():
    target = np.float32([[3, 4], [0.6, -0.8], [-5, 12]])

    def shrunk(weight):
        def cost(x):
            return ((x - target) ** 2).sum() / 2 + weight * jnp.linalg.norm(x, axis=1).sum()

        return solve(models.minimisation(cost), np.ones((3, 2)))

    with_slope = jax.jit(lambda weight: jax.jvp(shrunk, [weight], [1.0]))
    lengths = np.linalg.norm(target, axis=1, keepdims=True)
    for weight, slope in [(0.5, -target / lengths), (2.0, np.full((3, 2), np.nan))]:
        solution, change = with_slope(weight)
        assert solution.converged
        np.testing.assert_allclose(solution.x, target * (1 - weight / lengths).clip(0), atol=1e-4)
        np.testing.assert_allclose(change.x, slope, atol=1e-4)


def test_a_cost_from_a_table_of_knots_ends_on_the_lowest():
    knots, values = np.arange(5, dtype=np.float32), np.float32([5, 2, 1, 1.5, 4])

    def cost(x):
        return jnp.interp(x, knots, values).sum() + x @ x / 100

    solution = solve(models.minimisation(cost, sets.Box(0.0, 4.0)), [0.3, 3.5])
    assert solution.converged
    np.testing.assert_allclose(solution.x, 2, atol=1e-5)


def test_plants_are_built_for_a_dispatch_by_an_inner_linear_program():
    # Base load pays if it runs over 22/40 of the time, and the peaker if over 8/150.
    solution = long_programs.plants(4)
    assert solution.converged
    np.testing.assert_allclose(solution.x, [60, 60], atol=1e-3)
