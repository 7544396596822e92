"""A `solve` inside the operator: build capacity, see the demand, and then meet in a market."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from jaxsvi import Problem, Status, confidence_interval, models, noise, sets, solve

KEY, COSTS = jax.random.key(0), np.float32([1, 0.5])


def marginal_loss(sales, demand):
    return np.float32([1, 2]) - demand + sales.sum() + sales


@jax.jit
def market(capacity, demand, max_steps):
    problem = Problem(lambda q: marginal_loss(q, demand), feasible=sets.Box(0.0, capacity))
    return solve(problem, jnp.zeros(2), max_steps=max_steps).x


def investment(costs, max_steps=100, demand=None):
    def operator(capacity, demand):
        return costs - jnp.maximum(-marginal_loss(market(capacity, demand, max_steps), demand), 0)

    return Problem(operator, demand or noise.Uniform(5.0, 15.0), sets.Orthant())


def by_best_responses(costs):
    demand = 5 + (np.arange(20_000) + 0.5) / 2000

    def excess(capacity):
        first = second = 0 * demand
        for _ in range(40):
            first = np.clip((demand - 1 - second) / 2, 0, capacity[0])
            second = np.clip((demand - 2 - first) / 2, 0, capacity[1])
        rents = demand - 1 - 2 * first - second, demand - 2 - first - 2 * second
        return costs - np.maximum(rents, 0).mean(1)

    return optimize.fsolve(excess, [3, 3], xtol=1e-12)


def test_the_capacities_their_interval_and_their_gradient_are_right():
    def capacities(costs):
        found = solve(investment(costs), jnp.ones(2), key=KEY)
        return found.x, found

    slopes, found = jax.jacrev(capacities, has_aux=True)(COSTS)
    low, high = confidence_interval(investment(COSTS), found, key=KEY, level=0.999)
    exact = by_best_responses(COSTS)
    differences = [
        by_best_responses(COSTS + h) - by_best_responses(COSTS - h) for h in np.eye(2) / 100
    ]
    assert (
        found.converged
        and (low < exact).all()
        and (exact < high).all()
        and (high - low < 1e-3).all()
    )
    np.testing.assert_allclose(slopes, 50 * np.transpose(differences), rtol=5e-3)


def test_an_inner_solve_that_fails_is_seen_even_if_it_was_traced_before():
    one = jnp.float32(1)
    assert jnp.isfinite(market(jnp.ones(2), one * 10, 0)).all()
    found = solve(investment(COSTS, 0, noise.Empirical([10.0, 12.0])), jnp.ones(2))
    assert found.status == Status.NOT_FINITE and "solve inside the operator" in found.message


def test_a_leader_minimises_its_cost_over_a_followers_solve():
    def cost(x, reply):
        return x - x * (12 - x - 2 * reply)

    def total(x):
        followers = Problem(lambda y: 2 * y + y.sum() + 0.1 * y**3 + x - 10, None, sets.Orthant())
        return cost(x, solve(followers, jnp.zeros(2)).x.mean())

    def by_scipy(x):
        return cost(x, optimize.brentq(lambda y: 4 * y + 0.1 * y**3 + x - 10, 0, 9))

    found = solve(models.minimisation(total, sets.Orthant()), 1.0)
    best = optimize.minimize_scalar(by_scipy, bounds=(0, 9), options={"xatol": 1e-8})
    assert found.converged
    np.testing.assert_allclose(found.x, best.x, rtol=1e-5)
