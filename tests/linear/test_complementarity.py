import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import sparse

from jaxsvi._linear.backend import Dense
from jaxsvi._linear.complementarity import Linearised, solve_linearised
from jaxsvi._linear.host import DenseOnHost, Sparse
from jaxsvi._linear.scaling import equilibrate
from jaxsvi._linear.sparsity import sparse_map
from jaxsvi._linear.system import Options, inverse

pytestmark = pytest.mark.usefixtures("x64")

N = 10


def planted(seed, rank):
    """A monotone problem with bounds of every kind, made to have a solution, in wild units."""
    rng = np.random.default_rng(seed)
    root, skew = rng.normal(size=(N, rank)), rng.normal(size=(N, N)) * (rng.random((N, N)) < 0.3)
    matrix, x = root @ root.T + skew - skew.T, rng.normal(size=N)
    lower, upper = (x + sign * rng.choice([0, 1, np.inf], N) for sign in (-1, 1))
    value = (x == lower) * rng.choice([0, 1], N) - (x == upper) * rng.choice([0, 1], N)
    return matrix, value - matrix @ x, lower, upper, *10 ** rng.uniform(-6, 6, (2, N))


@pytest.mark.parametrize("where", ["device", "often", "host", "sparse"])
def test_monotone_problems_are_solved_in_any_units_and_exactly_on_their_bounds(where):
    @jax.jit
    def run(matrix, given):
        form = sparse_map(lambda v: matrix @ v, given.point, N) if where == "sparse" else matrix
        return solve_linearised(
            DenseOnHost() if where == "host" else Dense(where == "often"), form, given
        )

    @given(st.integers(0, 2**31), st.integers(0, N))
    @example(20, 0)  # the search ends a rounding short of a bound
    @example(301, 0)
    def check(seed, rank):
        matrix, offset, lower, upper, rows, units = planted(seed, rank)
        x, scaled = np.clip(0, lower, upper), rows[:, None] * matrix * units
        found = run(
            scaled,
            Linearised(
                x / units, rows * (matrix @ x + offset), lower / units, upper / units, 0 * x
            ),
        )
        y = np.asarray(found.point)
        value = matrix @ (y * units) + offset
        value = np.where(y == lower / units, np.minimum(value, 0), value)
        value = np.where(y == upper / units, np.maximum(value, 0), value)
        assert found.solved and np.abs(value).max() < 1e-7

    check()


@pytest.mark.parametrize("often", [False, True])
def test_a_batch_of_easy_and_hard_problems_is_solved_member_by_member(often):
    matrix, offset, lower, upper, *_ = map(
        np.array, zip(*(planted(seed, seed % (N + 1)) for seed in range(70)), strict=True)
    )
    x = np.clip(0, lower, upper)
    start = Linearised(x, np.einsum("bij,bj->bi", matrix, x) + offset, lower, upper, 0 * x)
    found = jax.vmap(lambda *problem: solve_linearised(Dense(often), *problem))(matrix, start)
    y = np.asarray(found.point)
    value = np.einsum("bij,bj->bi", matrix, y) + offset
    assert found.solved.all()
    np.testing.assert_allclose(np.clip(y - value, lower, upper), y, atol=1e-7)


@pytest.mark.parametrize(
    ("backend", "form"),
    [(Dense(), jax.numpy.asarray), (DenseOnHost(), np.asarray), (Sparse(), sparse.csr_array)],
)
def test_scaling_undoes_units_and_finds_the_blocks(backend, form):
    matrix = np.kron(np.eye(2), [[1.0, 2], [0, 3]])
    scaled = form(np.array([1e9, 1, 1e-9, 5])[:, None] * matrix * [1e-7, 1, 1e4, 1e8])
    with np.errstate(divide="ignore"):
        rows, columns = equilibrate(backend, scaled)
    np.testing.assert_allclose(backend.scaled(scaled, rows, columns) @ np.ones(4), 1, rtol=0.2)
    numbers = np.array([[1.0, 2, 3, 4, 7, 0, 0, 0]]).T
    assert backend.largest_by_block(scaled, numbers)[:, 0].tolist() == [7, 7, 4, 4] * 2


def test_repeated_rows_leave_the_unknowns_their_derivative_but_a_flat_direction_does_not():
    def solved(curvature):
        rows = np.array([[1.0, 0], [2, 0]])
        matrix = np.block([[np.diag([1.0, curvature]), rows.T], [-rows, np.zeros((2, 2))]])
        b = jax.numpy.array([5.0, 3, -1, -2])
        return inverse(lambda v: matrix @ v, b, Options(multipliers=2))(b)

    np.testing.assert_allclose(solved(1.0)[:2], [1, 3])
    assert np.isnan(solved(0.0)).all()
