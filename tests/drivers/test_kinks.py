"""Kinks and jumps in x, against closed forms and linear programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jaxsvi import InputError, Problem, Status, confidence_interval, multipliers, noise, sets, solve
from jaxsvi._core.jax_internals import compiler_options
from jaxsvi.models import minimisation, nash_game

KEY, OTHER_KEY = jax.random.key(0), jax.random.key(1)
DEMAND = stats.norm(50, 20)


def test_a_cvar_portfolio_has_the_weights_of_least_variance():
    mean = np.array([0.0101110, 0.0043532, 0.0137058])
    cov = 1e-8 * np.array([[324625, 22983, 420395], [22983, 49937, 19247], [420395, 19247, 764097]])
    weights = sets.Polyhedron(-mean[None], [-0.011], np.ones((1, 3)), [1], lower=0)
    problem = minimisation(
        lambda x, r: x[1] + jnp.maximum(-r @ x[0] - x[1], 0) / 0.05,
        sets.Product((weights, sets.Reals())),
        noise=noise.MultivariateNormal(mean, cov),
    )
    found = solve(problem, (jnp.ones(3) / 3, 0.0), key=KEY)
    rows = np.stack([mean, np.ones(3)])
    directions = np.linalg.solve(cov, rows.T)
    assert found.converged and found.evaluations <= 8 * found.samples
    np.testing.assert_allclose(
        found.x[0], directions @ np.linalg.solve(rows @ directions, [0.011, 1]), atol=3e-3
    )


def test_a_newsvendor_has_the_interval_that_theory_gives():
    problem = minimisation(
        lambda x, d: 5 * x - 7 * jnp.minimum(x, d),
        sets.Orthant(),
        noise=noise.Normal(50, 20),
        sampling="every",
    )
    found, best = solve(problem, 0.0, key=KEY), DEMAND.ppf(2 / 7)
    low, high = confidence_interval(problem, found, key=OTHER_KEY)
    half = 1.96 * np.sqrt(2 / 7 * 5 / 7 / 2**20) / DEMAND.pdf(best)
    assert found.converged and found.evaluations <= 8 * found.samples
    assert (high - low) / 2 == pytest.approx(half, rel=0.12)
    assert abs(found.x - best) < 2 * half


def with_storage(cost, mean):
    """The order of a newsvendor who also pays 0.005x², and its slopes in the cost and the mean."""
    x = optimize.brentq(lambda x: cost + 0.01 * x - 7 * stats.norm.sf(x, mean, 20), 0, 100)
    density = 7 * stats.norm.pdf(x, mean, 20)
    return x, np.array([-1, density]) / (0.01 + density)


def test_a_kink_gives_the_same_answer_and_gradient_however_it_is_written_and_in_any_units():
    def through_scan(x, d):
        return jax.lax.scan(
            lambda left, part: (left - (sold := jnp.minimum(left, part)), sold),
            x,
            jnp.stack([d / 2, d / 2]),
        )[1].sum()

    sales = [
        jnp.minimum,
        lambda x, d: x - jax.nn.relu(x - d),
        lambda x, d: (x + d - jnp.abs(x - d)) / 2,
        lambda x, d: jnp.clip(d, max=x),
        lambda x, d: jnp.where(d < x, d, x),
        lambda x, d: jnp.min(jnp.stack([x, d, d + 1e9])),
        jax.checkpoint(lambda x, d: -jnp.maximum(-x, -d)),
        through_scan,
    ]
    units = np.float32(np.geomspace(1e-3, 1e3, len(sales)))

    def orders(numbers):
        def cost(x, d):
            sold = jnp.stack([sell(x[i], d * units[i]) for i, sell in enumerate(sales)])
            return jnp.sum(numbers[0] * x / units + 0.005 * (x / units) ** 2 - 7 * sold / units)

        x = solve(
            minimisation(cost, sets.Orthant(), noise=noise.Normal(numbers[1], 20)),
            20 * units,
            key=KEY,
        ).x
        return x / units, x / units

    # JAX 0.10's older emitter, which the tests otherwise use, takes minutes over this program.
    usual = compiler_options({"xla_cpu_use_fusion_emitters": True})
    both = jax.jit(jax.jacrev(orders, has_aux=True), compiler_options=usual)
    slopes, x = both(jnp.array([5.0, 50.0]))
    exact, exact_slopes = with_storage(5, 50)
    np.testing.assert_allclose(x, exact, rtol=1e-4)
    np.testing.assert_allclose(slopes, np.tile(exact_slopes, (len(sales), 1)), rtol=0.01)


@pytest.mark.parametrize(
    "short",
    [
        jax.checkpoint(lambda x, d: jnp.stack([d[0] > x[0], jnp.maximum(d[1] - x[1], 0) > 0])),
        lambda x, d: jnp.stack(
            [jnp.searchsorted(x[:1], d[0]), ((d[1] - x[1]) / 1e3 + 1).astype(int)]
        ),
    ],
    ids=["ramps", "secants"],
)
def test_an_operator_that_jumps_has_the_gradient_of_its_mean(short):
    def orders(numbers):
        def operator(x, d):
            return numbers[0] + 0.01 * x - 7 * short(x, d).astype(float)

        x = solve(
            Problem(operator, noise.Normal(numbers[1], np.full(2, 20))), [30.0, 30.0], key=KEY
        ).x
        return x, x

    slopes, x = jax.jit(jax.jacrev(orders, has_aux=True))(jnp.array([5.0, 50.0]))
    exact, exact_slopes = with_storage(5, 50)
    np.testing.assert_allclose(x, exact, rtol=1e-4)
    np.testing.assert_allclose(slopes, [exact_slopes] * 2, rtol=0.02)


def test_a_jump_that_only_a_parameter_moves_is_in_the_gradient():
    def chances(level, p):
        laws = noise.Normal(), lambda key: jax.random.bernoulli(key, p)
        operator = lambda x, d: x - jnp.stack([d[0] > level, d[1]]).astype(float)  # noqa: E731
        return solve(Problem(operator, laws), jnp.zeros(2), key=KEY).x.sum()

    np.testing.assert_allclose(
        jax.jit(jax.grad(chances, (0, 1)))(0.5, 0.3), (-stats.norm.pdf(0.5), 1), rtol=0.03
    )


def test_jumps_of_very_different_sizes_are_each_solved_and_bracketed():
    mean = np.array([1000, 1.0])
    problem = Problem(
        lambda x, d: jnp.where(d > x, -4.0, 5.0), noise.Normal(mean, mean / 5), sets.Orthant()
    )
    found, best = solve(problem, jnp.ones(2), key=KEY), stats.norm.ppf(4 / 9, mean, mean / 5)
    low, high = confidence_interval(problem, found, key=OTHER_KEY, level=0.999)
    assert found.converged and (low < best).all() and (best < high).all()
    np.testing.assert_allclose([low, high], [best, best], rtol=3e-6)


def newsvendor(law):
    return minimisation(
        lambda x, d: jnp.sum(5 * x - 9 * jnp.minimum(x, d)), sets.Orthant(), noise=law
    )


def test_with_a_table_the_answer_is_where_zero_lies_in_the_jump():
    def order(rows):
        found = solve(newsvendor(noise.Empirical(rows)), 0.0)
        return found.x, found

    both = jax.jit(jax.grad(order, has_aux=True))
    for rows in np.float32([[10, 20, 30], [1e-3, 2e-3, 3e-3], [10, 20, 1e6], [1000, 1001, 1002]]):
        slopes, found = both(rows)
        assert found.converged and found.x == pytest.approx(rows[1], rel=2e-6)
        np.testing.assert_allclose(slopes, [0, 1, 0], atol=2e-3)


def test_with_poisson_demand_it_is_a_whole_number():
    rates = np.array([2.0, 20.0, 1000.0])
    found = solve(newsvendor(noise.Poisson(rates)), jnp.zeros(3), key=KEY)
    assert found.converged
    np.testing.assert_allclose(found.x, stats.poisson.ppf(4 / 9, rates), rtol=2e-5)


@pytest.mark.usefixtures("x64")
def test_the_farmer_plants_what_birge_and_louveaux_say_and_knows_the_rent_of_land():
    def cost(acres, yields):
        wheat, corn, beets = acres * yields
        bought = 238 * jnp.maximum(200 - wheat, 0) + 210 * jnp.maximum(240 - corn, 0)
        sold = 170 * jnp.maximum(wheat - 200, 0) + 150 * jnp.maximum(corn - 240, 0)
        sold += 36 * jnp.minimum(beets, 6000) + 10 * jnp.maximum(beets - 6000, 0)
        return jnp.array([150.0, 230, 260]) @ acres + bought - sold

    yields = np.outer([1.2, 1, 0.8], [2.5, 3, 20])
    problem = minimisation(
        cost, sets.Polyhedron([[1, 1, 1]], [500], lower=0), noise=noise.Empirical(yields)
    )
    found = solve(problem, np.zeros(3))
    assert found.converged
    np.testing.assert_allclose(found.x, [170, 80, 250], rtol=1e-10)
    assert np.mean([cost(found.x, row) for row in yields]) == pytest.approx(-108_390)
    assert multipliers(problem, found).inequality[0] == pytest.approx(275)
    np.testing.assert_allclose(confidence_interval(problem, found), [found.x] * 2, rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_cvar_over_a_table_has_the_objective_of_its_linear_program(seed):
    rows, assets = 200, 8
    returns = np.random.default_rng(seed).normal(
        0.01, np.linspace(0.02, 0.08, assets), (rows, assets)
    )
    problem = minimisation(
        lambda x, r: x[1] + jnp.maximum(-r @ x[0] - x[1], 0) / 0.05,
        sets.Product((sets.Simplex(), sets.Reals())),
        noise=noise.Empirical(returns),
    )
    found = solve(problem, (jnp.ones(assets), 0.0))
    best = optimize.linprog(
        np.r_[np.zeros(assets), 1, np.full(rows, 20 / rows)],
        -np.c_[returns, np.ones(rows), np.eye(rows)],
        np.zeros(rows),
        [np.arange(assets + 1 + rows) < assets],
        [1],
        [(0, None)] * assets + [(None, None)] + [(0, None)] * rows,
    )
    weights, level = jax.device_get(found.x)
    assert found.converged
    assert level + 20 * np.maximum(-returns @ weights - level, 0).mean() == pytest.approx(
        best.fun, rel=1e-4
    )


def test_a_kink_with_no_noise_is_found_from_afar_and_from_itself():
    target = jnp.array([3, 0.5, -0.2, -2])
    problem, start = (
        minimisation(lambda x: jnp.sum((x - target) ** 2 / 2 + jnp.abs(x))),
        jnp.ones(4),
    )
    for _ in range(2):
        found = solve(problem, start)
        assert found.converged
        np.testing.assert_allclose(start := found.x, [2, 0, 0, -1], atol=1e-6)


def test_pieces_that_meet_are_solved_as_exactly_as_a_smooth_operator():
    found = solve(Problem(lambda x: jnp.where(x > 0, x, x / 10) - 1e-6), 1.0)
    assert found.converged and found.x == pytest.approx(1e-6, rel=1e-6)


def test_a_cost_that_jumps_is_an_error_or_under_jit_a_status():
    def revenue(x, u):
        return -jnp.where(u < jax.nn.sigmoid(2 - x), x, 0)

    problem = minimisation(revenue, sets.Box(0, 10), noise=noise.Uniform())
    with pytest.raises(InputError, match="cost jumps in x"):
        solve(problem, 1.0, key=KEY)
    statuses = jax.vmap(lambda x: solve(problem, x, key=KEY).status)(jnp.array([0.0, 10.0]))
    assert (statuses == Status.COST_JUMPS).all()


def test_a_cost_may_jump_in_another_players_choice():
    costs = [
        lambda x, u: (x[0] - jnp.where(u < x[1], 1.0, 0.0)) ** 2,
        lambda x, u: (x[1] - 0.25) ** 2,
    ]
    found = solve(nash_game(costs, noise=noise.Uniform()), (0.0, 0.9), key=KEY)
    assert found.converged
    np.testing.assert_allclose(found.x, 0.25, atol=1e-4)
