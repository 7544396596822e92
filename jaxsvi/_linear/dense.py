"""JAX's dense factorisations, made safe from deadlock. ruff lets no other module call them."""

import jax
import jax.numpy as jnp
from jax.scipy import linalg

from jaxsvi._tracing.lapack import one_matrix_at_a_time

cholesky = one_matrix_at_a_time(jnp.linalg.cholesky)
eigh = one_matrix_at_a_time(jnp.linalg.eigh)
lu_factor = one_matrix_at_a_time(linalg.lu_factor)
lu_solve = one_matrix_at_a_time(linalg.lu_solve)
solve_triangular = one_matrix_at_a_time(linalg.solve_triangular)


def solve(matrix: jax.Array, b: jax.Array) -> jax.Array:
    """matrix⁻¹b for one vector, with no factors kept."""
    fixed = jax.lax.stop_gradient(matrix)
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        b,
        lambda _, b: _eliminate(fixed, b),
        lambda _, b: _eliminate(fixed.T, b),
    )


@one_matrix_at_a_time
def _eliminate(matrix: jax.Array, b: jax.Array) -> jax.Array:
    """With b as one more column, LAPACK swaps its rows too. JAX would do that in a slow loop."""
    factors = jax.lax.linalg.lu(jnp.column_stack([matrix, b]))[0]
    return linalg.solve_triangular(factors[:, :-1], factors[:, -1])


@one_matrix_at_a_time
def solve_definite(matrix: jax.Array, b: jax.Array) -> jax.Array:
    """matrix⁻¹b, from its lower triangle; NaN throughout unless it is positive definite."""
    return linalg.cho_solve((jax.lax.linalg.cholesky(matrix, symmetrize_input=False), True), b)
