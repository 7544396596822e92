import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsvi import InputError, models, noise

KEY = jax.random.key(0)
GAME = {"cost": [1.0, 2.0, 3.0], "intercept": [10.0, 20.0], "slope": [1.0, 2.0], "capacity": 4.0}


def test_the_solution_minimises_the_games_potential_as_cvxpy_finds_it(x64):
    problem = models.cournot(KEY)
    cost, intercept, slope = map(np.asarray, (problem.cost, problem.intercept, problem.slope))
    x = cp.Variable((20, 10))
    squares = cp.square(cp.sum(x, axis=0)) + cp.sum(cp.square(x), axis=0)
    potential = cp.sum(cp.multiply(cost - intercept, x)) + slope @ squares / 2
    cp.Problem(cp.Minimize(potential), [x >= 0, x <= 2]).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    np.testing.assert_allclose(problem.solution, x.value, atol=1e-6)


@given(st.integers(0, 2**31))
def test_no_firm_gains_by_moving_with_ties_closed_markets_and_no_limits(seed):
    rng = np.random.default_rng(seed)
    cost, intercept = rng.integers(0, 6, (5, 4)), rng.integers(-2, 20, 4)
    slope, capacity = rng.uniform(0.1, 3, 4), rng.choice([0, 1, 2, np.inf], (5, 4))
    with jax.enable_x64():
        x = np.asarray(models.cournot_market(cost, intercept, slope, capacity).solution)
    best_reply = np.clip(((intercept - cost) / slope - (x.sum(0) - x)) / 2, 0, capacity)
    np.testing.assert_allclose(x, best_reply, atol=1e-12)


def test_the_operator_is_each_firms_marginal_loss():
    shocks = {"cost": jnp.array([0.1, -0.2, 0.3]), "demand": jnp.array([1.0, -1.0])}
    problem = models.cournot_market(**GAME, cost_noise=noise.Normal(jnp.zeros(3), 1.0))
    x = jnp.arange(6.0).reshape(3, 2)

    def losses(x):
        price = problem.intercept + shocks["demand"] - problem.slope * x.sum(0)
        return ((problem.cost + shocks["cost"][:, None] - price[None]) * x).sum(1)

    own = np.einsum("iij->ij", jax.jit(jax.jacrev(losses))(x))
    np.testing.assert_allclose(problem.operator(x, shocks), own, rtol=1e-6)


@pytest.mark.parametrize("wide", [False, True])
def test_an_instance_is_the_plain_draws_of_its_key_to_the_last_bit(wide):
    with jax.enable_x64(wide):
        problem, keys = models.cournot(KEY, 7, 50), jax.random.split(KEY, 3)
        found = problem.cost[:, 0], problem.intercept, problem.slope
        for key, values, ends in zip(keys, found, [(3, 5), (40, 50), (1, 2)], strict=True):
            np.testing.assert_array_equal(
                values, jax.random.uniform(key, values.shape, float, *ends)
            )


def test_a_traced_key_gives_the_same_solution():
    traced = jax.jit(models.cournot)(jax.random.PRNGKey(0))
    np.testing.assert_allclose(traced.solution, models.cournot(KEY).solution, atol=1e-5)


def test_the_solution_has_the_duopolys_derivative():
    def sales(cost):
        return models.cournot_market(cost, 10.0, 1.0, jnp.inf).solution[:, 0]

    found = jax.jit(jax.jacrev(sales))(jnp.array([1.0, 4.0]))
    np.testing.assert_allclose(found, np.array([[-2, 1], [1, -2]]) / 3, rtol=1e-6)


def test_shocks_of_nonzero_mean_move_the_solution():
    scenarios = noise.Empirical(
        {"cost": np.array([0.0, 2.0]), "demand": np.array([[1.0, 0], [3, 0]])}
    )
    problem = models.cournot_market(**GAME, noise=scenarios)
    moved = models.cournot_market(**{**GAME, "cost": [2, 3, 4], "intercept": [12, 20]})
    np.testing.assert_allclose(problem.solution, moved.solution, rtol=1e-6)
    np.testing.assert_allclose(problem.mean(moved.start), moved.operator(moved.start), rtol=1e-6)


def test_a_million_variables_hold_only_the_start_and_the_solution_at_full_size():
    problem = models.cournot(KEY, 1000, 1000)
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(problem)) < 2_050_000
    x = np.asarray(problem.solution)
    assert np.abs(x - np.clip(x - problem.mean(x), 0, 2)).max() < 1e-4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cost": []}, "an entry for each firm"),
        ({"cost": [1, np.nan, 2]}, "cost must be finite"),
        ({"cost": ["a", "b"]}, "cost must be a number"),
        ({"slope": [1, 0]}, "slope must be positive"),
        ({"slope": [1, 1, 1]}, "each of the 2 markets"),
        ({"capacity": -1}, "capacity must be zero or more"),
        ({"capacity": [1, 2]}, "each of the 3 firms"),
        ({"firm_names": ["a", "b"]}, "2 names for 3 firms"),
        ({"market_names": ["a", "a"]}, "2 markets are named 'a'"),
        ({"cost_noise": 0.1}, "must be a distribution"),
        ({"cost_noise": noise.Normal(np.zeros(2), 1.0)}, "each of the 3 firms"),
        ({"noise": {"price": noise.Normal(0.0, 1.0)}}, "'cost', 'demand'"),
        ({"noise": noise.Normal(0.0, 1.0), "cost_noise": noise.Normal(0.0, 1.0)}, "not both"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        models.cournot_market(**{**GAME, **change})
