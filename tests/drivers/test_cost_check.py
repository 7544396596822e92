"""Answers that the gradient alone would pass, and right ones that the check must leave alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

from jaxsvi import InputError, Status, confidence_interval, noise, sets, solve
from jaxsvi.models import min_max, minimisation, nash_game

KEY = jax.random.key(0)
held = jax.lax.stop_gradient


def answer(problem, start, **options):
    found = solve(problem, start, key=KEY, **options)
    assert found.converged, found
    return found.x


def double_well(x):
    return (x[0] ** 2 - 1) ** 2 + x[1] ** 2


def test_a_newsvendor_leaves_the_kink_at_its_bound():
    def cost(x, d):
        return jnp.sum(5 * x - 7 * jnp.clip(x, 0, d))

    problem = minimisation(cost, sets.Orthant(), noise=noise.Uniform(np.full(12, 20.0), 80.0))
    for start in (np.zeros(12), np.arange(12.0) % 3 * 50):
        np.testing.assert_allclose(answer(problem, start), 20 + 60 * 2 / 7, atol=0.02)


def test_the_steps_do_not_fall_back_on_a_bound_that_was_refuted():
    problem = minimisation(lambda x: 5 * x - 7 * jnp.clip(x, 0, 50.0), sets.Orthant())
    for start in (0.0, 100.0):
        assert answer(problem, start) == pytest.approx(50, rel=1e-5)


def test_a_guarded_entropy_leaves_its_bound():
    def cost(c):
        return lambda x: c @ x + jnp.where(x > 0, x * jnp.log(jnp.where(x > 0, x, 1)), 0).sum()

    for c in np.array([[0, 1, 3], [100, 104, 101]], "f"):
        for start in (np.ones(3) / 3, np.eye(3)[0]):
            found = answer(minimisation(cost(c), sets.Simplex()), start)
            np.testing.assert_allclose(found, special.softmax(-c), atol=1e-4)


def test_an_early_overshoot_does_not_set_the_width_of_the_last_ramps():
    for seed in (2, 3):
        g = np.random.default_rng(seed)
        returns = 0.012 * g.normal(size=(16, 3)) * np.linspace(0.6, 2, 3)
        returns += 0.006 * g.normal(size=(16, 1)) + 8e-4

        def cvar(x, returns=returns.astype("f")):  # noqa: B008
            return x[1] + jnp.maximum(-returns @ x[0] - x[1], 0).mean() / 0.1

        best = optimize.linprog(
            np.r_[0, 0, 0, 1, np.full(16, 1 / 1.6)],
            np.c_[-returns, -np.ones(16), -np.eye(16)],
            np.zeros(16),
            [np.r_[1, 1, 1, np.zeros(17)]],
            [1],
            [(0, None)] * 3 + [(None, None)] + [(0, None)] * 16,
        )
        problem = minimisation(cvar, sets.Product((sets.Simplex(), sets.Reals())))
        assert cvar(answer(problem, (np.ones(3) / 3, 0.0))) == pytest.approx(best.fun, rel=1e-3)


@pytest.mark.parametrize(
    ("cost", "law", "start"),
    [
        (lambda x, d: x + 1000 * (d > x).astype(float), noise.Normal(50.0, 5.0), 0.0),
        (lambda x, v: -x * (v > x).astype(float), noise.Normal(50.0, 5.0), 0.0),
        (lambda x: (x - 1) ** 2 + jnp.where(x > 0, 5.0, 0.0), None, 0.5),
    ],
)
def test_a_jump_far_from_the_answer_is_an_error(cost, law, start):
    with pytest.raises(InputError, match="cost jumps in x"):
        solve(minimisation(cost, sets.Box(0.0, 1000.0), noise=law), start, key=KEY)


def test_a_maximum_is_no_minimum():
    assert solve(minimisation(lambda x: 10 * x - x**2), 1.0).status == Status.DIVERGED


def test_a_saddle_is_left_and_the_rounds_are_added_up():
    found = solve(minimisation(double_well), np.array([0.0, 1.0]), history=True, progress=True)
    assert found.converged
    np.testing.assert_allclose(np.abs(found.x), [1, 0], atol=1e-6)
    steps = found.history.steps[np.isfinite(found.history.steps)]
    assert steps[0] == 0 and steps[-1] == int(found.steps) and (np.diff(steps) >= 0).all()


@pytest.mark.usefixtures("x64")
def test_players_with_pytrees_in_single_precision_each_leave_their_saddle():
    costs = [
        lambda x: double_well(x[0]["u"]) + jnp.abs(x[0]["v"] - 1),
        lambda x: double_well(x[1]) + (x[0]["v"] * x[1][1]) ** 2,
    ]
    start = [{"u": np.zeros(2, "f"), "v": np.float32(1)}, np.zeros(2, "f")]
    first, second = answer(nash_game(costs, sets.Box(-3.0, 3.0)), start)
    assert second.dtype == np.float32 and first["v"] == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(np.abs([first["u"], second]), [[1, 0], [1, 0]], atol=1e-5)


def test_under_jit_a_solve_goes_on_too_and_the_derivative_is_that_of_the_better_point():
    def least(a, start):
        def cost(x):
            return x[0] ** 2 / 2 + 2 * jax.nn.relu(x[0]) - a * jax.nn.relu(-x[0]) + (x[1] - a) ** 2

        return solve(minimisation(cost), start).x[0]

    starts = jnp.array([[0.0, 0.0], [3.0, 1.0]])
    x, slopes = jax.jit(jax.vmap(jax.value_and_grad(least)))(jnp.array([1.0, 2.0]), starts)
    np.testing.assert_allclose([x, slopes], [[-1, -2], [-1, -1]], rtol=1e-5)


def test_a_product_is_made_largest_from_the_worst_point():
    for weights, best in (([1.0, 1.0], [1, 1]), ([0.01, 4.0], [100, 0.25])):
        budget = sets.Polyhedron([weights], [2.0], lower=0.0)
        found = answer(minimisation(lambda x: -x[0] * x[1], budget), np.zeros(2))
        np.testing.assert_allclose(found, best, rtol=1e-5)


def test_the_nearest_point_outside_a_ball_is_not_the_farthest():
    for side in np.array([[1, 0], [0.6, 0.8]], "f"):
        outside = sets.Sublevel(lambda x: 1 - x @ x)
        problem = minimisation(lambda x, a=side / 5: jnp.sum((x - a) ** 2), outside)
        np.testing.assert_allclose(answer(problem, -2 * side), side, atol=1e-5)


@pytest.mark.usefixtures("x64")
def test_a_game_with_no_pure_equilibrium_fails_and_has_no_interval():
    costs = {
        "b": lambda x: 1.5 * x["b"] ** 2 - 2 * x["a"] * x["b"],
        "a": lambda x: (x["a"] ** 2 - 1) ** 2 / 4 + 2 * x["a"] * x["b"],
    }
    game = nash_game(costs, sets.Box(-2.0, 2.0))
    found = solve(game, {"a": 0.7, "b": 0.3})
    assert found.status == Status.IMPROVABLE and "moving alone" in found.message
    with pytest.warns(RuntimeWarning, match="infinite"):
        assert confidence_interval(game, found)[1]["a"] == np.inf


@pytest.mark.usefixtures("x64")
def test_a_firm_shuts_down_if_that_pays():
    game = nash_game(
        lambda q: 2 * q + 14 * (1 - jnp.exp(-3 * q)) - q * (12 - q.sum()), sets.Box(0.0, 10.0)
    )
    np.testing.assert_allclose(np.sort(answer(game, np.full(2, 3.0))), [0, 5], atol=1e-4)


def test_prices_come_back_from_where_every_share_underflows():
    quality, cost = np.array([[3, 2.5, 4], [1, 0.8, 1.6]], "f")

    def loss(p):
        return -(p - cost) * jax.nn.softmax(jnp.append(quality - 4 * p, 0.0))[:3]

    for start in (np.full(3, 30.0), np.full(3, 400.0), 3 * cost):
        found = answer(nash_game(loss, sets.Orthant()), start)
        np.testing.assert_allclose(found, [1.27563, 1.08446, 1.85635], rtol=1e-5)


def test_a_slope_that_rounding_or_underflow_hides_fails_and_advises_float64():
    def fitted(matrix, target):
        matrix, target = np.asarray(matrix, "f"), np.asarray(target, "f")
        cost = minimisation(lambda x: jnp.sum((matrix @ x - target) ** 2), sets.Orthant())
        return solve(cost, np.zeros(2))

    years = np.c_[np.ones(12), np.arange(2001, 2013)]
    small = np.c_[np.ones(12), np.arange(12)]
    cases = [(years, [5, 0.5]), (years * [1, 1.5] + [0, 400], [12, 1.5])]
    for matrix, best in (*cases, (1e-21 * small, [1, 2]), (1e-28 * small, [1, 2])):
        found = fitted(matrix, matrix @ best)
        assert found.status == Status.PRECISION_LIMIT and "float64" in found.message
    g = np.random.default_rng(0)
    for _ in range(40):
        matrix = np.c_[np.ones(12), g.integers(500, 5000) + np.arange(12)]
        best = g.uniform(0.2, [20, 2])
        found = fitted(matrix, matrix @ best)
        assert not found.converged or abs(found.x - best).max() < 0.15 * best.max(), best
    collinear = [np.outer(g.uniform(1, 9, 12), g.integers(1, 50, 2)) for _ in range(40)]
    for matrix in (small, np.ones((12, 2)), *collinear):  # many least points are no failure
        found = fitted(matrix, matrix @ [1, 2])
        assert found.converged, matrix
        np.testing.assert_allclose(matrix @ found.x, matrix @ [1, 2], rtol=1e-4)


def test_price_takers_keep_the_price_as_it_is():
    def loss(q):
        return -jnp.sum((10 - held(q.sum())) * q - q**2 / 2 - jax.nn.logsumexp(q) / 1e6)

    np.testing.assert_allclose(answer(minimisation(loss), np.zeros(9)), 1, rtol=1e-5)


def test_each_side_of_a_matrix_game_has_its_own_sign():
    payoff = np.array([[0, -1, 2], [1, 0, -1], [-2, 1, 0]], "f")
    game = min_max(lambda x, y: x @ payoff @ y + jnp.abs(x.sum()), sets.Simplex(), sets.Simplex())
    found = answer(game, (np.eye(3)[0], np.eye(3)[1]))
    np.testing.assert_allclose(found, [[0.25, 0.5, 0.25]] * 2, atol=1e-5)


def test_shared_and_private_limits_bind_a_players_moves():
    costs = [lambda x: -(x[0] ** 3), lambda x: -(x[1] ** 3), lambda x: -jnp.exp(x[2])]
    game = nash_game(
        costs,
        sets.Orthant(),
        shared=lambda x: jnp.stack([x[0] + x[1] - 2, x[0] - 1.5, x[1] - 1.5]),
        private={2: lambda x: x[2] - x[0] - x[1]},
    )
    found = answer(game, np.ones(3))
    np.testing.assert_allclose([found[0] + found[1], found[2]], 2, rtol=1e-5)


def test_a_smoothed_answer_is_not_checked():
    problem = minimisation(lambda x: x[0] + 2 * x[1], sets.Simplex())
    mu = 0.5
    exact = optimize.brentq(lambda t: mu / t - mu / (1 - t) + 1, 0.5, 1 - 1e-9)
    assert answer(problem, np.full(2, 0.5), smoothing=mu)[0] == pytest.approx(exact, rel=1e-5)


def test_stock_against_a_rare_shortage_is_kept_though_a_few_draws_show_none():
    def cost(x, d):
        return x + 3000 * jnp.maximum(d - x, 0)

    found = answer(minimisation(cost, noise=noise.Normal(), sampling="every"), 3.0)
    assert found == pytest.approx(stats.norm.isf(1 / 3000), abs=0.05)


def test_no_move_passes_a_pole_and_a_loose_tol_is_kept():
    queue = minimisation(lambda x: 1 / (4 - x) - x, sets.Orthant())
    assert answer(queue, 1.0) == pytest.approx(3)
    rough = solve(queue, 2.9, tol=0.5)
    assert rough.converged and rough.steps == 0


def pieces(weights, slopes, offsets, x):
    """Convex, with kinks and guards whose slopes autodiff gets wrong exactly on them."""
    relu, u, inside = jax.nn.relu, slopes @ x - offsets, jnp.where(x > 0, x, 1)
    kinks = [relu(u[0]) - relu(-u[0]) / 2, jnp.abs(u[1]), jnp.where(u[2] > 0, u[2], 0)]
    guards = [jnp.where(x > 0, x * jnp.log(inside), 0), jnp.where(x > 0, -jnp.sqrt(inside), 0)]
    parts = [*kinks, *guards, -jnp.clip(x, 0, 2), u[3] ** 2, u[4]]
    return weights @ jnp.stack(list(map(jnp.sum, parts)))


def test_no_converged_answer_to_a_random_cost_loses_to_a_grid():
    g, converged = np.random.default_rng(0), []
    grid = np.stack(np.meshgrid(*[np.linspace(0, 4, 161, dtype="f")] * 2), -1).reshape(-1, 2)
    on_grid = jax.jit(jax.vmap(pieces, (None, None, None, 0)))
    for _ in range(100):
        start, slopes = g.integers(0, 5, 2), g.integers(-2, 3, (5, 2))
        offsets = np.where(g.random(5) < 0.6, slopes @ start, g.integers(-2, 4, 5))
        weights = g.exponential(2, 8) * (g.random(8) < 0.5)
        numbers = [v.astype("f") for v in (weights, slopes, offsets)]
        cost = jax.tree_util.Partial(pieces, *numbers)
        found = solve(minimisation(cost, sets.Box(0.0, 4.0)), start.astype("f"))
        converged.append(bool(found.converged))
        assert not found.converged or cost(found.x) <= on_grid(*numbers, grid).min() + 0.01, numbers
    assert np.mean(converged) >= 0.95
