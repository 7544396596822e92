"""`solve` on problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import optimize

import jaxsvi
from jaxsvi import Problem, Status, methods, models, noise, sets, solve
from tests.known_answers import KNOWN

KEY = jax.random.key(0)


def distance(x, answers):
    return min(np.abs(np.asarray(x) - a).max() / max(np.abs(a).max(), 1) for a in answers)


@pytest.mark.parametrize("name", KNOWN)
def test_known_answers_are_reached_with_no_tuning(name):
    operator, feasible, x0, answers = KNOWN[name]
    solution = solve(Problem(operator, None, feasible), x0)
    assert solution.converged and solution.residual <= solution.tol
    assert distance(solution.x, answers) < 2e-5


@pytest.mark.parametrize("name", KNOWN)
def test_known_answers_are_reached_with_noise(name):
    operator, feasible, x0, answers = KNOWN[name]
    problem = Problem(lambda x, z: operator(x) + z, noise.Normal(0 * x0, 1.0), feasible)
    solution = solve(problem, x0, key=KEY)
    assert solution.converged
    assert distance(solution.x, answers) < 1e-3
    assert jaxsvi.residual(problem, solution) <= solution.tol


def newsvendor(x, demand):
    return (demand < x).astype(x.dtype) - 0.8


def test_draws_that_jump_are_solved_and_bracketed():
    problem = Problem(newsvendor, noise.Normal(1000.0, 10.0), sets.Orthant(), sampling="every")
    solution = solve(problem, 900.0, key=KEY)
    low, high = jaxsvi.confidence_interval(problem, solution, key=KEY)
    assert solution.converged and low < 1008.416 < high
    assert high - low == pytest.approx(2 * 1.96 * 0.4 / 0.028 / 1024, rel=0.15)


TARGET = np.array([1.0, 2.0, -1.0], np.float32)


def bent(x, u):
    return jnp.exp(u * x) - TARGET - 0.5 * u


def true_residual(x):
    x = np.asarray(x, float)
    mean = np.where(x > 0, np.expm1(x) / np.maximum(x, 1e-300), 1) - TARGET - 0.25
    return np.linalg.norm(x - np.maximum(x - mean, 0), axis=-1)


@jax.jit
def many(tol, budget):
    problem = Problem(bent, noise.Uniform(np.zeros(3), 1.0), sets.Orthant(), sampling="every")
    return jax.lax.map(
        lambda key: solve(problem, np.ones(3), key=key, tol=tol, max_samples=budget),
        jax.random.split(KEY, 200),
    )


def test_converged_means_the_true_residual_is_within_tol():
    solutions = many(1e-2, 2**24)
    assert solutions.converged.all()
    assert (true_residual(solutions.x) <= 1e-2).mean() >= 0.99
    assert np.median(true_residual(solutions.x)) > 1e-3  # and it was not bought with waste


def test_the_default_is_as_accurate_as_the_exact_sample_average_and_frugal():
    solutions, u = many(0.0, 400_000), (np.arange(10_000) + 0.5) / 10_000
    assert (solutions.status == Status.MAX_SAMPLES).all() and (solutions.samples == 400_000).all()
    assert (solutions.evaluations <= 4 * solutions.samples).all()
    ratios = []
    for i in range(2):
        root = optimize.brentq(lambda x, i=i: np.exp(u * x).mean() - TARGET[i] - 0.25, 0, 3)
        floor = np.std(np.exp(u * root) - 0.5 * u) / (u * np.exp(u * root)).mean() / 400_000**0.5
        ratios.append(np.mean((solutions.x[:, i] - root) ** 2) / floor**2)
    assert np.mean(ratios) ** 0.5 < 1.15


def test_a_tolerance_beyond_the_sample_budget_says_so():
    solutions = many(1e-4, 5000)
    assert (solutions.status == Status.MAX_SAMPLES).all() and (solutions.samples <= 5000).all()
    assert (solutions.residual >= true_residual(solutions.x)).mean() >= 0.99
    assert "max_samples" in solutions.message


def test_a_large_game_is_solved_without_a_matrix():
    game = models.cournot(KEY, firms=50, markets=100)
    solution = solve(game, key=KEY)
    assert solution.converged
    np.testing.assert_allclose(solution.x, game.solution, atol=1e-3)


def test_a_large_ill_conditioned_problem_is_solved(x64):
    def membrane(x):
        return (2 * x - jnp.pad(x[1:], (0, 1)) - jnp.pad(x[:-1], (1, 0))) * 501**2 + 8

    solution = solve(Problem(membrane, None, sets.Box(-0.5, np.inf)), np.zeros(500))
    s, edge = np.arange(1, 251) / 501, 0.125**0.5
    assert solution.converged
    np.testing.assert_allclose(solution.x[:250], 4 * np.minimum(s - edge, 0) ** 2 - 0.5, atol=1e-4)


def test_a_matrix_game_on_a_pytree_matches_its_linear_programme():
    payoff = np.random.default_rng(0).normal(size=(12, 9))

    def operator(z):
        return {"row": payoff @ z["column"], "column": -payoff.T @ z["row"]}

    simplices = sets.Product({"row": sets.Simplex(), "column": sets.Simplex()})
    solution = solve(Problem(operator, None, simplices), {"row": np.ones(12), "column": np.ones(9)})
    best = optimize.linprog(np.ones(9), A_ub=-(payoff + 9), b_ub=-np.ones(12))
    assert solution.converged
    np.testing.assert_allclose(solution.x["column"], best.x / best.fun, atol=1e-4)


def test_an_operator_outside_jax_is_solved_and_called_on_the_set_alone():
    seen = []

    def outside(x):
        seen.append(np.min(x))
        return np.sqrt(x) - TARGET

    def operator(x):
        return jax.pure_callback(outside, jax.ShapeDtypeStruct((3,), np.float32), x)

    solution = solve(Problem(operator, None, sets.Orthant()), np.full(3, 9.0))
    assert solution.converged and min(seen) >= 0
    np.testing.assert_allclose(solution.x, [1, 4, 0], atol=1e-5)


def shifted(target, x, xi):
    return x - target + xi


def test_another_method_stops_early_and_keeps_to_the_budget():
    problem = Problem(Partial(shifted, TARGET), noise.Normal(0 * TARGET), sets.Orthant())
    options = {"key": KEY, "method": methods.InertialSEG(step_size=0.3), "history": True}
    good = solve(problem, np.ones(3), tol=1e-2, max_samples=10**9, **options)
    assert good.converged and good.steps < 100 and jaxsvi.residual(problem, good) <= 1e-2
    assert np.nanmin(good.history.residual) == good.residual
    assert np.nanmax(good.history.steps) == int(good.steps)
    short = solve(problem, np.ones(3), tol=1e-4, max_samples=10**5, **options)
    assert short.status == Status.MAX_SAMPLES and 7e4 < short.samples <= 10**5


def test_progress_and_a_checkpoint_change_nothing(tmp_path, capsys):
    problem = Problem(*KNOWN["murty"][:1], None, sets.Orthant())
    plain = solve(problem, np.zeros(6))
    for _ in range(2):  # the second call resumes a finished run
        watched = solve(problem, np.zeros(6), progress=True, checkpoint=tmp_path)
        np.testing.assert_array_equal(watched.x, plain.x)
        assert watched.steps == plain.steps
    assert "step" in capsys.readouterr().err
    with pytest.raises(jaxsvi.InputError):
        solve(problem, np.ones(6), checkpoint=tmp_path)


@pytest.mark.usefixtures("cpu")
def test_draws_spread_over_devices_give_the_same_answer_and_gradient():
    def answer(target, mesh):
        problem = Problem(lambda x, u: jnp.exp(u * x) - target, noise.Uniform())
        return solve(problem, 1.0, key=KEY, tol=0, max_samples=50_000, mesh=mesh).x

    both = jax.value_and_grad(answer)
    spread = both(2.0, jax.make_mesh((3,), ("any name",)))
    np.testing.assert_allclose(spread, both(2.0, None), rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_an_operator_that_is_infinite_on_the_boundary_is_solved(seed):
    cost = np.random.default_rng(seed).uniform(0, 8, 20).astype(np.float32)
    solution = solve(Problem(lambda x: cost + jnp.log(x), None, sets.Simplex()), np.ones(20))
    assert solution.converged
    np.testing.assert_allclose(solution.x, jax.nn.softmax(-cost), rtol=1e-3)
