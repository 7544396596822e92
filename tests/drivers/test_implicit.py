import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jaxsvi import Problem, methods, noise, sets, solve
from tests.known_answers import rotation

pytestmark = pytest.mark.usefixtures("x64")

KEY = jax.random.key(0)
MATRIX = np.array([[2.0, 1, 0, 0], [-1, 2, 0.5, 0], [0, -0.5, 1, 0.3], [0.2, 0, -0.3, 1.5]])
PULL = np.array([3.0, -2.5, 1.0, 2.0])
ROWS = np.array([[1.0, 1, 1, 1], [1, 0, -1, 2]])

# Each set has a number of its own. The constraints are active at size 1 and slack at size 9.
SETS = {
    "box": lambda s: sets.Box(-0.3 * s, s),
    "ball": lambda s: sets.Ball(0.1 * s, s),
    "simplex": lambda s: sets.Simplex(s),
    "l1 ball": lambda s: sets.L1Ball(0.0, s),
    "polyhedron": lambda s: sets.Polyhedron(A=ROWS + 0.1 / s, b=s * jnp.ones(2), lower=-0.3 * s),
    "cone": lambda s: sets.SecondOrderCone(),
    "custom": lambda s: sets.Custom(lambda x: jnp.minimum(x, s)),
}


def differences(function, at, h=1e-5):
    return np.stack([function(at + e) - function(at - e) for e in h * np.eye(len(at))], -1) / (
        2 * h
    )


@pytest.mark.parametrize("name", SETS)
def test_gradients_match_central_differences_on_each_kind_of_set(name):
    def loss(theta):
        problem = Problem(
            lambda x: MATRIX @ x + 0.1 * x**3 - theta[0] * PULL, None, SETS[name](theta[1])
        )
        return jnp.sin(solve(problem, np.ones(4)).x) @ np.arange(1.0, 5)

    both = jax.jit(jax.value_and_grad(loss))
    for theta in np.array([[1.0, 1.0], [1.0, 9.0]]):
        expected = differences(lambda t: both(t)[0], theta)
        np.testing.assert_allclose(both(theta)[1], expected, atol=1e-6, rtol=1e-6)


def test_second_derivatives_match_on_a_curved_set_under_vmap():
    def loss(theta):
        problem = Problem(
            lambda x: MATRIX @ x + theta[0] * x**3 - PULL, None, sets.Ball(0.0, theta[1])
        )
        return solve(problem, np.ones(4)).x[0] ** 2

    def slope(theta):
        return (jax.grad(loss)(theta),) * 2

    orders = jax.jit(jax.vmap(jax.jacrev(slope, has_aux=True)))
    theta = np.array([0.2, 1.0])
    hessians, slopes = orders(theta + 1e-5 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]]))
    np.testing.assert_allclose(hessians[0], (slopes[1:3] - slopes[3:]) / 2e-5, atol=1e-6)


@pytest.mark.parametrize("method", [None, methods.Extragradient(step_size=0.5)])
def test_the_rotation_has_its_closed_form_by_any_method_even_from_the_solution(method):
    def answer(shift):
        return solve(Problem(lambda x: rotation(x) - shift), np.zeros(2), method=method).x

    jacobian = jax.jit(jax.jacfwd(answer))
    for shift in np.array([[1.0, 2.0], [0.0, 0.0]]):
        np.testing.assert_allclose(jacobian(shift), [[0, -1], [1, 0]], atol=1e-9)


def test_a_large_system_is_solved_without_a_matrix_and_flagged_when_singular():
    n = 3000
    target, weights = np.random.default_rng(0).normal(size=(2, n))

    def loss(theta):
        def operator(x):
            return theta[0] * x + theta[1] * (x - jnp.roll(x, 1)) - theta[2] * target

        solution = solve(Problem(operator), np.zeros(n))
        return solution.x @ weights, solution.converged

    both, theta = jax.jit(jax.value_and_grad(loss, has_aux=True)), np.array([1.0, 2.0, 1.0])
    np.testing.assert_allclose(
        both(theta)[1], differences(lambda t: both(t)[0][0], theta), rtol=1e-6
    )
    (_, converged), slope = both(np.array([0.0, 1.0, 0.0]))
    assert converged and np.isnan(slope).all()


def test_trouble_is_nan_or_flagged_and_spares_the_rest_of_a_batch():
    def first(shift, coupling, steps):
        def operator(x):
            return jnp.stack([x[0] + coupling * x[1], x[1] + coupling * x[0]]) ** 3 - shift

        solution = solve(Problem(operator, None, sets.Box(0.0, 2.0)), ONE, max_steps=steps)
        return solution.x[0], solution

    # Regular; a line of solutions; cut short; touching the bound with no force; pressed on it.
    cases = (
        jnp.array([1.0, 1, 5, 8, 27]),
        jnp.array([0.0, 1, 0, 0, 0]),
        jnp.array([99, 99, 1, 99, 99]),
    )
    slopes, solutions = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(*cases)
    assert solutions.converged.tolist() == [True, True, False, True, True]
    assert slopes[0] == pytest.approx(1 / 3) and slopes[4] == 0
    assert np.isnan(slopes[1:3]).all()
    assert solutions.degenerate[np.array([0, 3, 4])].tolist() == [False, True, False]
    assert slopes[3] == 0 or slopes[3] == pytest.approx(1 / 12)


ONE = np.full(2, 0.7)


def test_derivatives_reach_the_noise_declared_or_not():
    def answer(theta):
        both = noise.Normal(theta[0], theta[1]), lambda key: theta[2] * jax.random.uniform(key)
        return solve(Problem(lambda x, xi: x - xi[0] ** 2 - xi[1] ** 2, both), 0.0, key=KEY).x

    slope = jax.jit(jax.grad(answer))(np.array([1.0, 0.5, 3.0]))
    np.testing.assert_allclose(slope, [2, 1, 2], atol=0.01)


def test_draws_that_jump_or_bend_have_the_slope_of_their_mean():
    def answer(pull, jump):
        def operator(x, z):
            return x - pull + jnp.where(z < x, jump, 0) + jnp.where(z < x, x - z, 0)

        return solve(Problem(operator, noise.Normal()), 0.0, key=KEY).x

    slope, pull = jax.jit(jax.grad(answer)), (2 * np.pi) ** -0.5
    assert slope(pull, 0.0) == pytest.approx(2 / 3, abs=0.01)
    x = optimize.brentq(lambda x: x - pull + (2 + x) * stats.norm.cdf(x) + stats.norm.pdf(x), -2, 2)
    assert slope(pull, 2.0) == pytest.approx(
        1 / (1 + stats.norm.cdf(x) + 2 * stats.norm.pdf(x)), rel=0.005
    )


def test_a_batch_of_noisy_solves_has_a_gradient_in_the_noise():
    def answer(mean):
        return solve(Problem(lambda x, z: 2 * x - z, noise.Normal(mean)), 0.0, key=KEY).x

    np.testing.assert_allclose(jax.grad(lambda m: jax.vmap(answer)(m).sum())(jnp.ones(2)), 0.5)


def test_a_rate_and_a_weight_have_derivatives_when_their_draws_enter_affinely():
    def answer(rate, weight):
        laws = noise.Poisson(rate), noise.Empirical([1.0, 4.0], jnp.stack([1 - weight, weight]))
        problem = Problem(lambda x, d: x - d[0] - d[1], laws, sampling="every")
        return solve(problem, 0.0, key=KEY, max_samples=2**18).x

    np.testing.assert_allclose(jax.grad(answer, (0, 1))(3.0, 0.3), [1, 3], rtol=0.03)
