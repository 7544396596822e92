import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvi import InputError, Problem, confidence_interval, methods, noise, sets, solve

KEY = jax.random.key(0)
MATRIX = np.array([[2.0, 1, 0, 0], [-1, 2, 1, 0], [0, -1, 1, 0.5], [0, 0, 0, 1]])
# Free, pressed against its bound, within the noise of its bound, and free.
ANSWER = np.array([1, 0, 0.004, 2])
OFFSET = np.array([0, 1, 0, 0]) - MATRIX @ ANSWER
PROBLEM = Problem(
    lambda x, z: MATRIX @ x + OFFSET + (z * z - 1) * (x + 0.3),
    noise.Normal(np.zeros(4), 1.0),
    sets.Orthant(),
)
RUNS = 400


def solutions(**options):
    def one(key):
        return solve(PROBLEM, np.ones(4), key=key, tol=0, max_samples=20_000, **options)

    return jax.lax.map(one, jax.random.split(KEY, RUNS))


@jax.jit
def intervals(solutions):
    def one(pair):
        return confidence_interval(PROBLEM, pair[0], key=pair[1])

    return jax.lax.map(one, (solutions, jax.random.split(jax.random.key(1), RUNS)))


def check_coverage(low, high):
    covered = ((np.asarray(low) <= ANSWER) & (np.asarray(high) >= ANSWER)).mean(0)
    np.testing.assert_allclose(
        covered[np.array([0, 2, 3])], 0.95, atol=3.3 * (0.0475 / RUNS) ** 0.5
    )
    assert not low[:, 1].any() and not high[:, 1].any() and (low >= 0).all()


def test_intervals_cover_with_active_and_nearly_active_constraints():
    found = solutions()
    low, high = intervals(found)
    check_coverage(low, high)
    assert ((low <= found.x) & (found.x <= high)).all()


def test_intervals_cover_after_a_method_that_stopped_far_away():
    check_coverage(*intervals(solutions(method=methods.InertialSEG(batch=2000))))


@pytest.mark.parametrize(
    ("operator", "feasible"),
    [
        (lambda x: x.sum() - 1 + 0 * x, sets.Orthant()),
        (lambda x: 0 * x - 1, sets.Polyhedron([[1, 1]], [1], lower=0)),
    ],
    ids=["bounds", "rows"],
)
def test_the_end_of_a_line_of_solutions_has_no_finite_interval(operator, feasible):
    problem = Problem(operator, None, feasible)
    solution = solve(problem, np.float32([1, 0]))
    with pytest.warns(RuntimeWarning, match="not locally unique"):
        low, high = confidence_interval(problem, solution)
    assert solution.x.tolist() == [1, 0] and np.isinf([low, high]).all()


def test_a_degenerate_vertex_that_is_the_only_solution_has_a_finite_one():
    feasible = sets.Polyhedron([[1, 1], [1, 2]], [1, 1], lower=0)
    problem = Problem(lambda x: 0 * x - 1, None, feasible)
    ends = confidence_interval(problem, solve(problem, np.zeros(2, "f")))
    np.testing.assert_allclose(ends, [[1, 0], [1, 0]], atol=1e-6)


def test_a_line_of_solutions_is_called_out():
    problem = Problem(lambda x, z: x.sum() - 1 + z, noise.Normal(np.zeros(2), 1.0), sets.Orthant())
    solution = solve(problem, np.ones(2), key=KEY)
    with pytest.warns(RuntimeWarning, match="not locally unique"):
        low, high = confidence_interval(problem, solution, key=KEY)
    assert np.isneginf(low).all() and np.isposinf(high).all()
    with pytest.raises(InputError, match="level"):
        confidence_interval(problem, solution, key=KEY, level=95)


def test_without_noise_the_interval_is_as_wide_as_rounding():
    problem = Problem(lambda x: x * x - 2)
    low, high = confidence_interval(problem, solve(problem, 1.0))
    assert float(low) <= 2**0.5 <= float(high) < float(low) + 1e-5


def test_intervals_of_totals_and_of_a_value_at_its_maximum_cover():
    problem = Problem(lambda x, d: x - d, noise.Normal([1.0, 2.0], [1.0, 3.0]), sampling="every")

    def of(x):
        return {"total": x.sum(), "ratio": x[0] / x[1], "peak": -((x[0] - 1) ** 2)}

    def interval(key):
        found = solve(problem, jnp.zeros(2), key=key, max_samples=2**12)
        return confidence_interval(problem, found, key=jax.random.fold_in(key, 1), of=of)

    low, high = jax.lax.map(interval, jax.random.split(jax.random.key(0), 300))
    for name, true in of(np.array([1.0, 2.0])).items():
        covered = np.mean((low[name] <= true) & (true <= high[name]))
        assert 0.915 < covered < (1.001 if name == "peak" else 0.985)
    assert np.mean(high["total"] - low["total"]) == pytest.approx(2 * 1.96 * 10**0.5 / 64, rel=0.03)
    assert np.max(high["peak"] - low["peak"]) < 0.02


def test_intervals_cover_in_badly_matched_units():
    sizes = np.float32([1e3, 0.1])

    def operator(x, e):
        z = x / sizes - 1
        return (jnp.tanh(z + e) + 0.3 * jnp.stack([z[1], -z[0]])) / sizes

    problem = Problem(operator, noise.Normal(np.zeros(2)), sets.Orthant())

    def interval(key):
        found = solve(problem, jnp.ones(2), key=key, max_samples=8192)
        return confidence_interval(problem, found, key=jax.random.fold_in(key, 1))

    low, high = jax.lax.map(interval, jax.random.split(jax.random.key(0), 200))
    covered = ((low <= sizes[None]) & (sizes[None] <= high)).mean(0)
    assert (
        ((high - low) / sizes[None] < 0.01).all()
        and (covered > 0.9).all()
        and (covered < 0.995).all()
    )


def test_intervals_cover_a_heavy_tail_that_does_not_enter_affinely():
    problem = Problem(lambda x, z: x - jnp.exp(2.5 * z), noise.Normal())

    def interval(key):
        found = solve(problem, 0.0, key=key, max_samples=2**14)
        return confidence_interval(problem, found, key=jax.random.fold_in(key, 1))

    low, high = jax.lax.map(interval, jax.random.split(KEY, 1000))
    assert 0.93 <= np.mean((low <= np.exp(3.125)) & (np.exp(3.125) <= high)) <= 0.97


def test_the_interval_of_a_mean_in_closed_form_holds_its_rounding():
    for log_mean, log_std in [(0, 1), (0, 1.7), (0, 3), (9.1, 0.7)]:
        problem = Problem(lambda x, d: x - d, noise.LogNormal(log_mean, log_std))
        solution, true = solve(problem, 0.0, key=KEY), np.exp(log_mean + log_std**2 / 2)
        low, high = map(float, confidence_interval(problem, solution, key=KEY))
        assert solution.converged and true * (1 - 1e-5) < low <= true <= high < true * (1 + 1e-5)


def demand(key):
    return jnp.where(jax.random.uniform(key) < 0.3, 100.0, 200.0)


def test_an_interval_at_an_atom_reaches_the_next_only_if_the_sample_cannot_tell_them_apart():
    def orders(cost):
        problem = Problem(lambda x, d: cost - jnp.where(x < d, 1.0, 0.0), demand)
        for key in jax.random.split(KEY, 8):
            found = solve(problem, 0.0, key=key, max_samples=2**16)
            yield found.x, *confidence_interval(problem, found, key=jax.random.fold_in(key, 1))

    x, low, high = np.array(list(orders(0.6992))).T
    assert (x < 101).any() and (low > 90).all() and (low <= 200).all() and (high >= 200).all()
    x, low, high = np.array(list(orders(0.6))).T
    assert (low > 199).all() and (low <= 200).all() and (high >= 200).all()


def test_a_level_stretch_between_atoms_with_no_ramp_has_no_finite_interval():
    problem = Problem(lambda x, d: 0.6999 - jnp.ceil((d - x) / 1000), demand, sets.Box(0.0, 500.0))
    solution = solve(problem, 150.0, key=KEY, max_samples=2**16)
    with pytest.warns(RuntimeWarning, match="interval is infinite"):
        assert confidence_interval(problem, solution, key=KEY) == (-np.inf, np.inf)


@pytest.mark.parametrize("method", [methods.Newton(), methods.InteriorPoint()])
def test_an_operator_that_autodiff_cannot_pass_has_an_answer_and_an_interval(method):
    def in_numpy(x):
        x = np.asarray(x)
        return np.float32([[1, 30], [-30, 1]] @ x + x**3 - [32, -28])

    def operator(x):
        return jax.pure_callback(in_numpy, jnp.zeros(2), x, vmap_method="sequential")

    problem = Problem(operator, None, sets.Orthant())
    solution = solve(problem, np.zeros(2), method=method)
    low, high = confidence_interval(problem, solution)
    assert solution.converged and (low <= 1).all() and (high >= 1).all()
    np.testing.assert_allclose([solution.x, low, high], 1, atol=1e-5)


def test_an_interval_across_atoms_is_the_same_under_jit():
    def interval(cost):
        problem = Problem(lambda x, d: cost - jnp.where(x < d, 1.0, 0.0), demand)
        found = solve(problem, 0.0, key=KEY, max_samples=2**16)
        return confidence_interval(problem, found, key=KEY)

    np.testing.assert_allclose(jax.jit(interval)(0.6992), interval(0.6992), atol=0.5)
