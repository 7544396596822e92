"""Problems with many leaves, players or sets, which `solve` restates on one vector."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from jaxsvi import Problem, confidence_interval, models, multipliers, noise, sets, solve
from jaxsvi.oracle.flat import flattened
from jaxsvi.oracle.staging import stage

KEY, COUNT = jax.random.key(0), 12


def leaves(count, targets):
    start = {f"v{i:03}": np.ones((3,) if i % 2 else (2, 1), "f") for i in range(count)}

    def operator(x):
        return {name: v + 0.1 * v**3 - targets[i] for i, (name, v) in enumerate(x.items())}

    return Problem(operator, None, sets.Orthant(), start=start)


def test_ten_times_the_leaves_make_no_larger_program():
    def size(count):
        problem = leaves(count, np.arange(count, dtype="f"))
        return len(flattened(stage(problem, problem.start)).operator.program.ops)

    assert size(120) <= size(12)


def test_each_leaf_gets_its_own_answer_and_derivative():
    def answer(targets):
        x = solve(leaves(COUNT, targets)).x
        return sum(v.ravel()[0] for v in x.values()), x

    targets = np.linspace(-2.5, 8.5, COUNT, dtype="f")
    slopes, x = jax.grad(answer, has_aux=True)(targets)
    roots = [optimize.brentq(lambda v, t=t: v + 0.1 * v**3 - max(t, 0), 0, 9) for t in targets]
    assert [v.shape for v in x.values()] == [(2, 1), (3,)] * (COUNT // 2)
    np.testing.assert_allclose([v.ravel()[-1] for v in x.values()], roots, rtol=1e-6)
    exact = (targets > 0) / (1 + 0.3 * np.square(roots))
    np.testing.assert_allclose(slopes, exact, rtol=1e-5)


def test_each_simplex_of_a_product_has_its_own_total_and_price():
    costs, totals = np.random.default_rng(0).normal(size=(COUNT, 3)).astype("f"), range(1, 13)
    problem = Problem(
        lambda x: [jnp.log(v) + cost for v, cost in zip(x, costs, strict=True)],
        feasible=sets.Product([sets.Simplex(total) for total in totals]),
    )
    found = solve(problem, [np.ones(3, "f")] * COUNT)
    exact = np.exp(-costs) * (totals / np.exp(-costs).sum(1))[:, None]
    assert found.converged
    np.testing.assert_allclose(found.x, exact, rtol=1e-5)
    prices = [own.equality[0] for own in multipliers(problem, found)]
    np.testing.assert_allclose(prices, -np.log(exact[:, 0]) - costs[:, 0], atol=1e-5)


def test_each_player_of_a_list_has_its_own_kink_and_interval():
    prices = np.linspace(6, 17, COUNT).tolist()
    costs = [lambda x, d, i=i: 5 * x[i] - prices[i] * jnp.minimum(x[i], d[i]) for i in range(COUNT)]
    game = models.nash_game(costs, sets.Orthant(), noise=noise.Uniform(np.zeros(COUNT), 60.0))
    found, exact = solve(game, np.ones(COUNT), key=KEY), 60 * (1 - 5 / np.array(prices))
    low, high = confidence_interval(game, found, key=KEY, level=0.9999)
    assert found.converged and (low < exact).all() and (exact < high).all()
    np.testing.assert_allclose(found.x, exact, atol=0.01)


def test_private_limits_hold_for_each_of_many_players():
    costs = {i: lambda x, i=i: (x[i] - i) ** 2 for i in range(COUNT)}
    game = models.nash_game(costs, private={9: lambda x: x[9] - x[2]})
    found = solve(game, dict.fromkeys(costs, 0.0))
    np.testing.assert_allclose(list(found.x.values()), [*range(9), 2, 10, 11], atol=1e-5)
