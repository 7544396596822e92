"""Douglas and Rachford's splitting, for an affine operator G(y) = G(x) + M(y − x).

    z = x − G(x)/c + u,    y = Π(z),    r(u) = c(y − x) − c(I + M/c)⁻¹(2(y − x) − u)

Where r vanishes, G(y) = c(y − z), so y is a solution. For a monotone M, the steps u − tr converge
for any t below 2/c, however far M is from symmetric. They all share one inverse, and so do the
members of a batch that share M: a step of the whole batch is then one product of two matrices.

Source, unchecked: Lions and Mercier, "Splitting algorithms for the sum of two nonlinear operators".
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxsvi._linear import dense
from jaxsvi._linear.central_path import Complementarity
from jaxsvi._linear.richardson import richardson
from jaxsvi._numerics.autodiff import norm
from jaxsvi._numerics.batching import members_sharing

_SHIFT = 0.65  # c over a typical row's length. On monotone networks the best is within 30% of that
_MOST_GAIN = 4  # in an entry of the inverse, which is at most 1 if M is monotone
_SIZE_PER_MEMBER = 128  # with more unknowns for each, the inverse costs more than it saves

# On random quadratic programs of 10 to 60 variables, these find the bounds about 9 times in 10.
_GUESS_STEPS = 64
_GUESS_SHIFT = 0.2  # c, where each row of M sums to about 1
_GUESS_LENGTH = 1.6 / _GUESS_SHIFT


class Splitting(NamedTuple):
    """It has no derivative."""

    # (I + M/c)⁻ᵀ; NaN if M is far from monotone. At full precision a CPU is slow to multiply a
    # large matrix by a vector, and quick the other way round.
    inverse: jax.Array
    shift: Any  # c
    pays: Any = True  # whether enough members share it. The compiler knows, and drops it if not

    @classmethod
    def of(cls, matrix: jax.Array, shift: Any) -> Self:
        inverse = dense.inverse(jnp.eye(len(matrix), dtype=matrix.dtype) + matrix.T / shift)
        return cls(jnp.where(jnp.abs(inverse).max() <= _MOST_GAIN, inverse, jnp.nan), shift)

    @classmethod
    def for_batch(cls, matrix: jax.Array, x: jax.Array) -> Self:
        """For the members of any surrounding `vmap`, each of which has its own x."""
        matrix, x = jax.lax.stop_gradient((matrix, x))
        shift = _SHIFT * norm(norm(matrix)) / len(x) ** 0.5
        pays = members_sharing(shift, x[0]) > max(len(x) // _SIZE_PER_MEMBER, 1)
        return cls.of(matrix, shift)._replace(pays=pays)

    @property
    def transposed(self) -> Self:
        return self._replace(inverse=self.inverse.T)

    def residual(self, move: jax.Array, u: jax.Array) -> jax.Array:
        """r(u), given y − x."""
        return self.shift * (move - (2 * move - u) @ self.inverse)

    def solve(self, held: jax.Array, b: jax.Array, rtol: Any) -> tuple[jax.Array, jax.Array]:
        """`richardson` on M without its held rows and columns, at one product for each step."""

        def preconditioned(u: jax.Array) -> jax.Array:
            v = u @ self.inverse
            return jnp.where(held, v, u - v)  # which is Mv/c

        u, is_solved = richardson(preconditioned, b, rtol)
        return u @ self.inverse / self.shift, is_solved


def likely_active(problem: Complementarity, otherwise: jax.Array) -> jax.Array:
    """The pair of masks of the bounds that hold at the solution; `otherwise` if the steps grew.

    The digits of y come slowly, but z soon lies beyond just those bounds.
    """
    splitting = Splitting.of(problem.matrix, _GUESS_SHIFT)

    def step(k: Any, carry: tuple) -> tuple:
        z, _, first = carry
        move = jnp.clip(z, -problem.room[0], problem.room[1])
        residual = splitting.residual(move, z + problem.value / _GUESS_SHIFT)
        return z - _GUESS_LENGTH * residual, residual, jnp.where(k == 0, residual, first)

    z, last, first = jax.lax.fori_loop(0, _GUESS_STEPS, step, (jnp.zeros_like(problem.value),) * 3)
    return jnp.where(last @ last < first @ first, problem.reached_by(z), otherwise)
