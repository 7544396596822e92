"""Richardson's iteration solves a well-conditioned system to full precision, or says NaN."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsvi._linear.richardson import richardson
from jaxsvi._linear.system import Options, System, inverse_for_few
from jaxsvi._tracing.boundary import compiled

SIZE = 12


@compiled()
def solved(matrix, b):
    return inverse_for_few(System(matrix.__matmul__, np.zeros(SIZE, bool), Options()), b)(b)


@compiled()
def iterated(matrix, b):
    x, is_solved = richardson(matrix.__matmul__, b, 0.0)
    return jnp.where(is_solved, x, jnp.nan)


def system(seed):
    rng = np.random.default_rng(seed)
    root, turn = rng.normal(size=(2, SIZE, SIZE)) / SIZE**0.5
    matrix = root @ root.T / 2 + np.eye(SIZE) + (turn - turn.T) / 4
    return np.float32(matrix), np.float32(rng.normal(size=SIZE))


@given(st.integers(0, 10_000), st.integers(-12, 12))
def test_it_agrees_with_numpy_for_a_side_of_any_size(seed, power):
    matrix, b = system(seed)
    found = iterated(matrix, b * np.float32(10.0**power)) / 10.0**power
    np.testing.assert_allclose(found, np.linalg.solve(matrix, b), atol=3e-5)


def test_a_small_part_of_the_side_keeps_its_own_digits():
    diagonal, b = np.linspace(1, 4, SIZE, dtype="f"), np.logspace(-9, 2, SIZE, dtype="f")
    np.testing.assert_allclose(iterated(np.diag(diagonal), b), b / diagonal, rtol=2e-5)


def test_a_singular_map_gives_nan_even_for_a_side_in_its_range():
    matrix = np.diag(np.arange(SIZE, dtype="f"))
    assert jnp.isnan(iterated(matrix, matrix.sum(1))).all()
    assert jnp.isnan(solved(matrix, matrix.sum(1))).all()


@pytest.mark.parametrize("diagonal", [np.logspace(-4, 2, SIZE), np.linspace(-3, 2.5, SIZE) + 0.2])
def test_where_it_fails_a_factorisation_answers(diagonal):
    matrix, b = np.float32(np.diag(diagonal)), system(0)[1]
    assert jnp.isnan(iterated(matrix, b)).all()
    np.testing.assert_allclose(solved(matrix, b), b / diagonal, rtol=1e-5)
