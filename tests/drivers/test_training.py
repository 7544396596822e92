"""What a training loop needs of `solve`: failures that stay apart, fixed samples and budgets."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxsvi
from benchmarks.problems import layers
from jaxsvi import InputError, Problem, Status, methods, models, noise, sets, solve

KEY = jax.random.key(0)
SLOPES = np.float32([1, 2, 0])  # with the last, a·x − w has no solution


def root(w, a, **options):
    return solve(Problem(lambda x: a * x - w, feasible=sets.Orthant()), 0.0, **options)


@functools.partial(jax.jit, static_argnames="if_unsolved")
def slopes_and_pull(pull, if_unsolved):
    def roots(w):
        return jax.vmap(lambda a: root(w, a, if_unsolved=if_unsolved).x)(SLOPES)

    return jax.jvp(roots, (1.0,), (1.0,))[1], jax.vjp(roots, 1.0)[1](pull)[0]


@pytest.mark.parametrize("if_unsolved", ["nan", "zero", "implicit"])
def test_a_failed_member_that_the_loss_leaves_out_adds_nothing(if_unsolved):
    slopes, gradient = slopes_and_pull(np.float32([1, 1, 0]), if_unsolved)
    np.testing.assert_allclose([*slopes[:2], gradient], [1, 0.5, 1.5], rtol=1e-6)


@pytest.mark.parametrize(("if_unsolved", "slope"), [("nan", np.nan), ("zero", 0)])
def test_one_that_the_loss_counts_has_the_derivative_that_was_asked_for(if_unsolved, slope):
    slopes, gradient = slopes_and_pull(np.ones(3, "f"), if_unsolved)
    np.testing.assert_allclose([slopes[2], gradient], [slope, 1.5 + slope], rtol=1e-6)


def masked_loss(w, a, law):
    """The root is w·log(a)·E ξ², so with a ≤ 0 even the slope in w is not finite."""
    problem = Problem(lambda x, xi=1.0: x - w * jnp.log(a * jnp.exp(xi**2 - 1)), law)
    solution = solve(problem, 0.0, key=KEY, max_samples=4096)
    return jnp.where(solution.status <= Status.MAX_SAMPLES, solution.x, 0)


@pytest.mark.parametrize("law", [None, noise.Normal(0.0, 1.0)], ids=["exact", "noisy"])
def test_nor_does_a_member_whose_slopes_are_nan(law):
    def loss(w, a):
        return jax.vmap(jax.vmap(functools.partial(masked_loss, w, law=law)))(a).sum()

    gradients = jax.jit(jax.grad(loss, (0, 1)))
    by_w, by_a = gradients(2.0, np.float32([[np.e, -1, np.nan], [0, -2, np.nan]]))
    np.testing.assert_allclose([by_w, by_a[0, 0]], [1, 2 / np.e], rtol=1e-2)
    assert not by_a.ravel()[1:].any()
    assert not any(v.any() for v in gradients(2.0, np.full((2, 3), -1, "f")))


def test_nor_a_solution_that_is_not_isolated():
    def loss(w, pull):
        def total(a):
            return solve(Problem(lambda x: a * (x - w)), jnp.zeros(8)).x.sum()

        return jax.vmap(total)(SLOPES) @ pull

    gradient = jax.jit(jax.grad(loss))
    np.testing.assert_allclose(gradient(1.0, np.float32([1, 1, 0])), 16, rtol=1e-6)
    assert jnp.isnan(gradient(1.0, np.ones(3, "f")))


def test_nor_the_prices_of_a_failed_member():
    def price(w, a):
        problem = Problem(lambda x: jnp.sqrt(a) * x - w, feasible=sets.Box(0.0, 1.0))
        solution = solve(problem, 0.0)
        return jnp.where(solution.converged, jaxsvi.multipliers(problem, solution).upper, 0)

    loss = lambda w: jax.vmap(price, (None, 0))(w, np.float32([1, -1])).sum()  # noqa: E731
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(3.0), 1, rtol=1e-6)


def test_implicit_takes_the_derivative_at_the_point_that_a_budget_reaches():
    def reached(c):
        problem, method = Problem(lambda x: x**3 - c), methods.Extragradient(0.01)
        solution = solve(problem, 1.0, method=method, max_steps=5, if_unsolved="implicit")
        return solution.x, solution

    slope, solution = jax.grad(reached, has_aux=True)(8.0)
    assert solution.status == Status.MAX_STEPS and solution.x < 1.5
    np.testing.assert_allclose(slope, 1 / (3 * solution.x**2), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"if_unsolved": "skip"}, "if_unsolved must be one of"),
        ({"samples": 0}, "samples must be a whole number"),
        ({"samples": 2**40}, "at most 134,217,728"),
        ({"samples": 8, "max_samples": 64}, "not both"),
        ({"samples": 8, "key": None}, "needs a key"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        solve(Problem(lambda x, xi: x - xi, noise.Normal()), 0.0, **{"key": KEY} | options)


@pytest.mark.parametrize("count", [1, 7, 100])
def test_samples_solves_the_average_of_just_so_many_draws(count):
    """The draws of a fair coin add up to a whole number."""
    problem = Problem(lambda x, xi: jnp.expm1(x) - xi**2, noise.Empirical([0.0, 1.0]))
    solution = solve(problem, 0.0, key=KEY, samples=count)
    heads = count * np.expm1(solution.x)
    assert "average of the draws is solved" in solution.message
    assert solution.converged and solution.samples == count and solution.sampling == "every"
    assert abs(heads - round(heads)) < 1e-4 and abs(heads - count / 2) <= 2 * count**0.5


def test_its_residual_bounds_the_true_one_and_its_error_is_that_of_its_draws():
    problem = Problem(lambda x, xi: x - xi**2, noise.Normal(0.0, 1.0))
    solutions = jax.vmap(lambda key: solve(problem, 0.0, key=key, samples=50))(
        jax.random.split(KEY, 400)
    )
    assert solutions.converged.all() and (abs(solutions.x - 1) <= solutions.residual).mean() > 0.98
    assert scipy.stats.kstest(50 * solutions.x, scipy.stats.chi2(50).cdf).pvalue > 0.01


def test_it_keeps_the_sampling_that_the_problem_names():
    problem = Problem(lambda x, xi: x - xi**3, noise.Normal(0.0, 1.0), sampling="antithetic")
    solution = solve(problem, 1.0, key=KEY, samples=10)
    assert solution.sampling == "antithetic" and abs(solution.x) < 1e-6


def test_its_derivative_is_that_of_the_average():
    """The newsvendor's order is one of the draws, m + sz."""

    def order(m, s):
        cost = lambda q, d: q - 3.5 * jnp.minimum(q, d)  # noqa: E731
        problem = models.minimisation(cost, sets.Orthant(), noise=noise.Normal(m, s), start=1.0)
        return solve(problem, key=KEY, samples=30).x

    q, slopes = jax.value_and_grad(order, (0, 1))(10.0, 2.0)
    np.testing.assert_allclose(slopes, [1, (q - 10) / 2], atol=2e-3)


def test_a_chance_has_a_derivative_too():
    def mean(rate):
        problem = Problem(lambda x, count: x - count, noise.Poisson(rate))
        return solve(problem, 0.0, key=KEY, samples=4000).x

    np.testing.assert_allclose(jax.grad(mean)(3.0), 1, rtol=0.1)


def test_its_prices_are_those_of_the_same_draws_and_it_can_be_stored(tmp_path):
    def problem(feasible):
        return Problem(lambda x, key: x - 3 - jax.random.normal(key), lambda key: key, feasible)

    free, held = (solve(problem(v), 0.0, key=KEY, samples=9) for v in (None, sets.Box(0.0, 1.0)))
    held.save(tmp_path / "held.npz")
    prices = jaxsvi.multipliers(problem(sets.Box(0.0, 1.0)), jaxsvi.load(tmp_path / "held.npz"))
    np.testing.assert_allclose(prices.upper, free.x - 1, rtol=1e-5)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("size", [12, 420])
def test_a_monotone_network_takes_one_sweep_and_has_its_gradient(size):
    family = layers.network(size, 8, seed=size)

    def answers(thetas, M):
        def one(theta):
            return solve(
                Problem(lambda z: M @ z - theta, None, sets.Orthant()), 0 * theta, tol=1e-9
            )

        solutions = jax.vmap(one)(thetas)
        return (solutions.x @ family.w).sum(), solutions

    both = jax.jit(jax.grad(answers, (0, 1), has_aux=True)).lower(family.thetas, family.M)
    assert "callback" not in both.as_text()
    gradients, solutions = both.compile()(family.thetas, family.M)
    assert solutions.converged.all() and (solutions.steps == 1).all()
    for found, expected in zip((solutions.x, *gradients), layers.exact(family), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-8)


@jax.jit
def on_a_box(M, thetas, upper):
    """The answers, and their slopes in the upper bound."""

    def one(upper, theta):
        return solve(Problem(lambda z: M @ z - theta, None, sets.Box(0.0, upper)), 0 * theta).x

    return jax.jvp(lambda upper: jax.vmap(one, (None, 0))(upper, thetas), (upper,), (1.0,))


@pytest.mark.parametrize("kind", ["monotone", "badly scaled", "far from monotone"])
def test_a_shared_matrix_of_any_kind_gives_the_planted_answers(kind):
    rng = np.random.default_rng(1)
    M = {
        "monotone": layers.network(9, 1).M,
        "badly scaled": np.logspace(-3, 3, 9)[:, None] * layers.network(9, 1).M,
        "far from monotone": np.eye(9) + 2 * np.eye(9, k=1) + 3 * np.eye(9, k=4),
    }[kind]
    x = rng.choice([0, 0.5, 1], (40, 9))
    thetas = x @ M.T + (2 * x - 1) * abs(M).sum(1)
    found, slopes = on_a_box(np.float32(M), np.float32(thetas), 1.0)
    np.testing.assert_allclose(found, x, atol=2e-5)
    for slope, free, top in zip(slopes, x == 0.5, x == 1, strict=True):
        expected = top * 1.0
        expected[free] = -np.linalg.solve(M[free][:, free], M[free] @ top)
        np.testing.assert_allclose(slope, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("family", [layers.easy(200, 64, seed=1), layers.network(256, 16, seed=1)])
def test_sweeps_alone_take_a_batch_down_to_rounding(family):
    """Long sums in float32 round by more than a row's allowance, which is no cause for Newton."""

    def one(theta):
        box = sets.Box(0.0, family.upper)
        return solve(Problem(lambda x: family.operator(jnp, x, theta), None, box), 0 * theta)

    solutions = jax.jit(jax.vmap(one))(np.float32(family.thetas))
    assert solutions.converged.all() and solutions.steps.max() <= 2
    assert solutions.evaluations.max() < (50 if family.c else 600)
    np.testing.assert_allclose(solutions.x, layers.exact(family)[0], atol=5e-6)


@pytest.mark.usefixtures("x64")
def test_the_accuracy_of_a_gradient_follows_tol():
    family = layers.easy(30, 1)

    @jax.jit
    def gradient(tol):
        def loss(theta):
            problem = Problem(lambda x: family.operator(jnp, x, theta), None, sets.Box(0.0, 1.0))
            return solve(problem, exact[0][0], tol=tol).x @ family.w

        return jax.grad(loss)(family.thetas[0])

    exact = layers.exact(family)
    for tol in (1e-3, 1e-6, 1e-9):
        assert tol / 1000 < abs(gradient(tol) - exact[1][0]).max() < tol
