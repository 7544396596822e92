"""Tables that are summed, and the choice of sampling."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from jaxsvi import InputError, Problem, noise, solve
from jaxsvi.oracle.batch import batch_mean, draw_batch
from jaxsvi.oracle.sampling import Choice, name_of, sampled
from jaxsvi.oracle.staging import stage
from jaxsvi.oracle.tables import summed

KEY = jax.random.key(0)


def test_a_rare_row_is_never_missed():
    problem = Problem(lambda x, d: x - abs(d), noise.Empirical([1, 1e5], weights=[1 - 1e-4, 1e-4]))
    found = solve(problem, 0.0, key=KEY, tol=1e-2)
    assert found.converged and found.x == pytest.approx(10.9999, abs=1e-2)
    assert (found.sampling, found.samples) == ("exact", 2)


def test_a_short_table_is_solved_to_rounding_in_tens_of_evaluations_with_no_key():
    rows = np.array([1.0, 2, 6])
    found = solve(Problem(lambda x, d: jnp.exp(d * x) - 3, noise.Empirical(rows)), 0.0)
    root = optimize.brentq(lambda x: np.exp(rows * x).mean() - 3, 0, 1, xtol=1e-14)
    assert found.converged and found.x == pytest.approx(root, rel=5e-7)
    assert found.evaluations < 120


def test_a_long_table_converges_although_its_rows_share_their_rounding():
    rows = np.random.default_rng(0).normal(0, 1, (200_000, 2))
    found = solve(Problem(lambda x, d: jnp.exp(x + d) - 3, noise.Empirical(rows)), jnp.zeros(2))
    assert found.converged and found.sampling == "exact"
    np.testing.assert_allclose(found.x, np.log(3 / np.exp(rows).mean(0)), rtol=1e-5)


def mixed(x, xi, xp=jnp):
    (row, index), scale, shift = xi
    return row * xp.tanh(row @ x) * scale - x[index] + xp.log(scale) + 2 * shift


@jax.jit
def sum_of(x, tables):
    return summed(stage(Problem(mixed, tables), x)).at(x, [])


@given(st.integers(0, 2**31))
def test_the_sum_is_that_of_a_loop_over_every_combination(seed):
    rng = np.random.default_rng(seed)
    x, rows, shifts = np.float32(rng.normal(size=3)), rng.normal(size=(4, 3)), rng.normal(size=5)
    indices, weights, scales = rng.integers(3, size=4), rng.dirichlet(np.ones(4)), [1.0, 2.0, -1.0]
    tables = (
        noise.Empirical((rows, indices), weights),
        noise.Empirical(scales, [1, 3, 0]),
        noise.Empirical(shifts),
    )
    expected = sum(
        weights[i] * chance * mixed(x, ((rows[i], indices[i]), scale, shift), np) / 5
        for i, (scale, chance), shift in itertools.product(range(4), [(1, 0.25), (2, 0.75)], shifts)
    )
    np.testing.assert_allclose(sum_of(x, tables), expected, atol=1e-5)


def test_derivatives_reach_the_rows_and_even_a_weight_of_zero():
    def answer(rows, weights):
        return solve(Problem(lambda x, d: x - d**2, noise.Empirical(rows, weights)), 0.0).x

    by_rows, by_weights = jax.grad(answer, (0, 1))(jnp.array([1.0, 2, 3]), jnp.array([0.5, 0.5, 0]))
    np.testing.assert_allclose([by_rows, by_weights], [[1, 2, 0], [-1.5, 1.5, 6.5]], atol=1e-6)


SHORT, LONG = noise.Empirical([1.0, 2.0]), noise.Empirical(np.arange(2.0**22))


@pytest.mark.parametrize(
    ("laws", "bend", "sampling", "choice", "name"),
    [
        ([noise.Normal()], jnp.tanh, "auto", Choice.BEST, "qmc"),
        ([noise.Normal()], jnp.tanh, "every", Choice.BEST, "every"),
        ([noise.Normal()], jnp.tanh, "auto", Choice.AS_STATED, "every"),
        ([noise.Normal()], jnp.negative, "auto", Choice.BEST, "in law"),
        ([noise.Normal()], jnp.negative, "auto", Choice.FOR_FEW_DRAWS, "qmc"),
        ([noise.Normal(np.zeros(2000))], jnp.tanh, "auto", Choice.BEST, "every"),
        ([jax.random.normal], jnp.tanh, "auto", Choice.BEST, "every"),
        ([SHORT], jnp.tanh, "every", Choice.BEST, "every"),
        ([SHORT, SHORT], jnp.tanh, "auto", Choice.BEST, "exact"),
        ([SHORT, noise.Normal()], jnp.tanh, "auto", Choice.BEST, "qmc"),
        ([LONG], jnp.tanh, "auto", Choice.BEST, "qmc"),
        ([LONG], jnp.negative, "auto", Choice.BEST, "exact"),
    ],
)
def test_the_sampling_is_chosen_from_the_noise(laws, bend, sampling, choice, name):
    problem = Problem(lambda x, xi: x + sum(bend(d).sum() for d in xi), laws, sampling=sampling)
    assert name_of(sampled(stage(problem, jnp.zeros(())), choice)) == name


def test_a_table_that_is_sampled_needs_a_key():
    with pytest.raises(InputError, match="needs a key"):
        solve(Problem(lambda x, d: x - d, SHORT, sampling="every"), 0.0)


def test_by_default_the_error_is_far_below_the_floor_of_independent_draws():
    problem = Problem(lambda x, e: x - jnp.tanh(e + e.mean()), noise.Normal(np.zeros(10)))
    found = jax.vmap(lambda key: solve(problem, jnp.ones(10), key=key, max_samples=2**16))(
        jax.random.split(KEY, 8)
    )
    draws = np.random.default_rng(0).normal(size=(10_000, 10))
    floor = np.tanh(draws + draws.mean(1, keepdims=True)).std() / 2**8
    assert found.sampling == "qmc" and (found.samples == 2**16).all()
    assert np.sqrt(np.mean(np.square(found.x))) < floor / 10


def mean_by_default(operator, laws, size=2**12):
    """The operator's mean at 0, on a sample like that of a default `solve`."""
    staged = sampled(stage(Problem(operator, laws), jnp.zeros(())), Choice.BEST)
    batch = draw_batch(staged, np.uint32([1, 2]), size, 16) if staged.noisy else None
    return batch_mean(staged, batch, jnp.zeros(1))[0]


@pytest.mark.parametrize(
    "other", [noise.Uniform(0.5, 1.5), lambda key: 0.5 + jax.random.uniform(key)]
)
def test_a_rare_row_is_in_a_sample_beside_other_noise_and_one_with_no_chance_is_not(other):
    table = noise.Empirical([1.0] * 39 + [1e16, -1], [1 / 39] * 39 + [1e-8, 0])
    found = mean_by_default(lambda x, d: x + jnp.sqrt(d[0]) * d[1], (table, other))
    assert found == pytest.approx(2, abs=0.1)


def test_a_loose_tolerance_is_not_met_before_every_row_has_been_drawn():
    table = noise.Empirical(np.r_[np.ones(2**14 - 1), 2.0**14 + 1])
    problem = Problem(lambda x, d: x - d[0] * d[1], (table, noise.Uniform(0.99, 1.01)))
    assert solve(problem, 0.0, key=KEY, tol=0.1).x == pytest.approx(2, abs=0.1)


def test_a_law_that_enters_affinely_has_its_exact_mean():
    laws = (
        noise.LogNormal(0, 3),
        noise.StudentT(1.5, 2),
        noise.Gamma(0.01, 300),
        noise.Poisson(1e-7),
    )
    found = mean_by_default(lambda x, d: x + d[0] + d[1] + d[2] + 1e7 * d[3], laws)
    assert found == pytest.approx(np.exp(4.5) + 2 + 3 + 1, rel=1e-6)


@pytest.mark.parametrize("bend", [0, 1])
def test_a_difference_of_large_columns_is_taken_before_their_means(bend):
    start = 1e7 + np.random.default_rng(0).integers(10**6, size=500)
    table = noise.Empirical(np.c_[start, start + 30, np.zeros(500)])
    found = mean_by_default(lambda x, d: x + (d[1] - d[0]) + (d[2] ** 2 if bend else 0), table)
    assert found == pytest.approx(30, rel=2e-6)
