"""Derivatives where autodiff's slope is not that of the operator's mean. Each is right, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jaxsvi import Problem, Status, confidence_interval, noise, sets, solve
from jaxsvi.models import nash_game

KEY = jax.random.key(0)


def price_takers(a):
    def profit(q):
        return jnp.sum((a - jax.lax.stop_gradient(q.sum())) * q - q**2 / 2)

    return lambda q: -jax.grad(profit)(q)


def test_a_price_that_is_taken_as_given_still_moves_with_the_answer():
    slope = jax.grad(lambda a: solve(Problem(price_takers(a)), np.ones(9)).x[0])(10.0)
    assert slope == pytest.approx(0.1, rel=1e-5)


def test_and_sets_the_width_of_an_interval():
    problem = Problem(lambda q, a: price_takers(a)(q), noise.Normal(10.0, 1.0), sampling="every")
    found = solve(problem, np.ones(9), key=KEY)
    low, high = confidence_interval(problem, found, key=jax.random.key(1))
    np.testing.assert_allclose((high - low) / 2, 1.96 * 0.1 / found.samples**0.5, rtol=0.2)


def counted(x, u):
    return jax.lax.while_loop(lambda n: u + n < x, lambda n: n + 1, 0.0)


def newtons_root(x):
    return jax.lax.while_loop(lambda r: jnp.abs(r * r - x) > 1e-5, lambda r: (r + x / r) / 2, 1.0)


def winner(m, e):
    return jnp.argmax(e + jnp.array([0.0, m])).astype(float)


CASES = {
    "a rounded draw": (
        lambda m: Problem(lambda x, d: x - jnp.round(d), noise.Normal(m, 2.0)), 0.3, 1,
    ),
    "the larger of two": (
        lambda m: Problem(lambda x, e: x - winner(m, e), noise.Normal(np.zeros(2), 1.0)),
        0.0,
        stats.norm.pdf(0, scale=2**0.5),
    ),
    "a loop's count": (
        lambda a: Problem(lambda x, u: x + counted(x, u) - a, noise.Uniform()), 5.0, 0.5,
    ),
    "a root by a loop": (
        lambda a: Problem(lambda x: x + newtons_root(x) - a, None, sets.Box(0.1, 10.0)), 2.0, 2 / 3,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_jumps_in_a_draw_a_parameter_or_a_loop_count_towards_the_slope(name):
    problem, at, slope = CASES[name]
    assert jax.grad(lambda p: solve(problem(p), 1.0, key=KEY).x)(at) == pytest.approx(slope, 0.02)


def test_so_do_those_of_an_inner_solve():
    def outer(c):
        def operator(x, v):
            return c * x - solve(Problem(lambda q: x - v + 0 * q, None, sets.Box(0.0, 1.0)), 0.5).x

        return solve(Problem(operator, noise.Uniform()), 0.3, key=KEY, max_samples=2**12).x

    assert jax.jvp(outer, (1.0,), (1.0,))[1] == pytest.approx(-0.25, rel=0.05)


def test_a_primitive_that_the_table_lacks_costs_secants_and_not_the_gradient(monkeypatch):
    from jaxsvi._tracing.primitives import RULES

    monkeypatch.delitem(RULES, "floor")
    monkeypatch.delitem(RULES, "atan")

    def root(m):
        problem = Problem(lambda x, d: jnp.arctan(x) + x - jnp.floor(d), noise.Normal(m, 2.0))
        return solve(problem, 1.0, key=KEY).x

    assert jax.grad(root)(0.5) == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize(
    "feasible", [sets.Simplex(), sets.Polyhedron(Aeq=np.ones((1, 4)), beq=[1.0], lower=0.0)]
)
def test_a_masked_option_leaves_the_others_as_they_were(feasible):
    weights = np.array([1, 3, 2, 1], "f")

    @jax.jit
    @jax.grad
    def slope(z):
        return solve(Problem(lambda x: weights * x - z, None, feasible), np.ones(4) / 4).x[0]

    shares = np.r_[1 / weights[:3], 0]
    for mask in (-1e6, -1e9):
        found = slope(jnp.array([0.5, 0.2, 0.1, mask]))
        np.testing.assert_allclose(found, np.eye(4)[0] - shares / shares.sum(), atol=1e-5)


@pytest.mark.usefixtures("x64")
def test_a_price_that_runs_off_has_no_derivative_and_no_advice_to_use_float64():
    g = np.random.default_rng(0)
    quality, cost = g.uniform(1, 5, (400, 3)), g.uniform(0.5, 2, (400, 3))

    def total(quality, cost, start):
        game = nash_game(
            lambda p: (cost - p) * jax.nn.softmax(jnp.append(quality - 4 * p, 0.0))[:3]
        )
        found = solve(Problem(lambda p: game.operator(p), None, sets.Orthant()), start)
        return found.x.sum(), found

    starts = cost * g.uniform(1, 4, (400, 1))
    slopes, found = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(quality, cost, starts)
    ran_off = np.asarray(found.x.max(1) > 6)
    assert (found.status[ran_off] == Status.PRECISION_LIMIT).any() and "x64" not in found.message
    assert np.isnan(slopes[ran_off]).all() and not found.converged[ran_off].any()
    assert np.isfinite(slopes[np.asarray(found.converged)]).all()


def test_random_operators_have_the_slopes_of_their_means():
    def parts(xp, x, d, shift):
        steps = [xp.where(d < x, 1.0, 0.0), xp.where(d < shift, 1.0, 0.0), xp.floor(x + d)]
        return xp.stack([*steps, xp.maximum(x - d, 0), xp.tanh(x - shift * d), xp.sign(d - 1)])

    def exact(theta, weights):
        """By SciPy, with the normal's mean and the operator's shift in `theta`."""
        draws = theta[0] + stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
        mean = lambda x: x + weights @ parts(np, x, draws, theta[1]).mean(1)  # noqa: E731
        return optimize.brentq(mean, -20, 20, xtol=1e-6)

    @jax.jit
    @jax.grad
    def slopes(theta, weights):
        def operator(x, d):
            return x + weights @ parts(jnp, x, d, theta[1])

        return solve(
            Problem(operator, noise.Normal(theta[0], 1.0)), 0.0, key=KEY, max_samples=2**16
        ).x

    g = np.random.default_rng(0)
    for _ in range(6):
        theta, weights = g.uniform(-1, 1, 2), g.exponential(size=6) * (g.random(6) < 0.7)
        steps = 0.05 * np.eye(2)
        differences = [(exact(theta + h, weights) - exact(theta - h, weights)) / 0.1 for h in steps]
        found = slopes(theta.astype("f"), weights.astype("f"))
        np.testing.assert_allclose(found, differences, atol=0.02, err_msg=str(weights))
