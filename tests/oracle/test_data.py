"""Data reaches the operator as it was given, or an error says what would be lost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvi import InputError, Problem, models, noise, residual
from jaxsvi.noise import Empirical
from jaxsvi.oracle.staging import stage

RNG = np.random.default_rng(0)
STARTS = 1.7e9 + RNG.uniform(0, 1e6, 50)
SPANS = np.c_[STARTS, STARTS + 30]
PRICES = np.float32([1, 2, 4])


def staged(of_draw, law):
    with jax.numpy_dtype_promotion("standard"):
        return stage(Problem(lambda x, d: x - of_draw(d), law), jnp.zeros(()))


@pytest.mark.parametrize("kind", [np.int64, np.uint64, list])
def test_integers_that_are_too_large_for_jax_keep_their_values(kind):
    table = Empirical(kind([3 * 10**9, 5 * 10**9, 4 * 10**9]))
    score = jax.jit(lambda law: residual(Problem(lambda x, d: x - d / 1e9, law), 0.0))
    assert score(table) == pytest.approx(4)


@pytest.mark.parametrize(
    ("of_draw", "law", "exact"),
    [
        (lambda d: d**2 / 1e9, Empirical([40000, 60000]), "3.6"),
        (lambda d: jnp.asarray(PRICES)[d[0]] * (d[1] * d[1]), Empirical([[0, 50000]]), "2.5e"),
        (lambda d: d @ d, Empirical(np.r_[np.ones(777, int), 50000, [1] * 999][:, None]), "2.5e"),
        (lambda d: d[0] - d[1], Empirical(np.uint8([[0, 5], [3, 1]])), "-5"),
        (lambda d: d**2, lambda key: jax.random.randint(key, (), 50000, 50001), "2.5e"),
        (lambda d: d[1] - d[0], Empirical((STARTS, STARTS + 30)), "30"),
        (lambda d: (d[1] / 60 - d[0] / 60) ** 2, Empirical(SPANS, STARTS), "0.[45]"),
        (lambda d: jnp.diff(d)[0], Empirical(1000 * SPANS.astype(int)), "30000"),
        (lambda d: d - 1.7e9, Empirical([1.7e9 + 30, 1.7e9 + 10]), "30"),
    ],
)
def test_an_overflow_or_a_lost_difference_is_named(of_draw, law, exact):
    with pytest.raises(InputError, match=f"where the data has {exact}.* overflow"):
        staged(of_draw, law)


def test_that_holds_under_jit_too():
    with pytest.raises(InputError, match="overflow"):
        jax.jit(lambda a: staged(lambda d: a * d**2, Empirical([50000])).operator)(1.0)


def test_in_64_bits_nothing_is_lost(x64):
    assert residual(Problem(lambda x, d: x - (d[1] - d[0]), Empirical(SPANS)), 30.0) < 1e-6


@pytest.mark.parametrize(
    ("of_draw", "rows"),
    [
        (lambda d: d[1] - d[0], SPANS.astype(int)),
        (lambda d: jnp.asarray(PRICES)[d[0]] + d[1] // 2 + d[1] ** d[0], [[0, 900], [2, 3]]),
        (lambda d: jax.random.normal(jax.random.key(d)), [1, 2**30]),
        (lambda d: 1 - d.sum(), RNG.dirichlet(np.ones(4), 30)),
        (lambda d: ((d - 0.1) ** 2).sum(), np.c_[np.full(9, 0.1), RNG.normal(size=9)]),
    ],
)
def test_data_that_survives_is_accepted(of_draw, rows):
    staged(of_draw, Empirical(rows))


@pytest.mark.parametrize(
    "problem",
    [
        Problem(lambda x: x - RNG.normal(5, 3)),
        Problem(lambda x, d: x - d - jnp.sum(RNG.normal(size=3)), noise.Normal()),
        models.minimisation(lambda x: (x - RNG.normal()) ** 2),
        Problem(lambda x, d: x - d, noise.Quantile(lambda u: u + RNG.normal())),
    ],
)
def test_a_draw_from_numpy_is_refused_since_tracing_would_freeze_it(problem):
    with pytest.raises(InputError, match="drawn only once"):
        stage(problem, jnp.zeros(()))


def test_a_frozen_draw_is_refused_though_the_same_code_had_a_constant_before():
    def problem(demand):
        return Problem(lambda x: x - demand())

    stage(problem(lambda: 5.0), jnp.zeros(()))
    with pytest.raises(InputError, match="drawn only once"):
        stage(problem(lambda: RNG.normal(5, 3)), jnp.zeros(()))
