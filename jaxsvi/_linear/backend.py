"""Where a matrix lives: dense on the device, or sparse on the host.

Scaling, linear solves and the interior-point method are written once, for either. A matrix is a
JAX array or a SciPy sparse one, and has `@`, `.T` and `abs`. The rest is here.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._linear.dense import lu_factor, lu_solve
from jaxsvi._numerics.autodiff import cast_like
from jaxsvi._numerics.loops import iterate_members

Solver = Callable[..., Any]
"""`solver(b)` solves with a factored matrix, and `solver(b, True)` with its transpose."""


class Backend(Protocol):
    """The operations that differ between JAX and SciPy."""

    @property
    def xp(self) -> Any:
        """`jax.numpy` or `numpy`."""

    @property
    def guesses_in_batch(self) -> bool:
        """Whether a batch first tries active sets from `splitting`, all together."""

    def loop(self, more: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
        """`carry = body(carry)` while `more(carry)`."""

    def rare_loop(self, more: Callable, body: Callable, carry: Any) -> Any:
        """`loop`, where few members of a batch need any turn, or their numbers of turns differ."""

    def on_nonzeros(self, function: Callable[[Any], Any], matrix: Any) -> Any:
        """The matrix with a function applied to each entry that is not zero."""

    def scaled(self, matrix: Any, rows: Any, columns: Any) -> Any:
        """diag(rows) · matrix · diag(columns)."""

    def shifted(self, matrix: Any, diagonal: Any) -> Any:
        """matrix + diag(diagonal)."""

    def factor(self, matrix: Any, held: Any) -> Solver:
        """Factor the matrix without the rows and columns marked `held`, whose unknowns are 0."""

    def largest_by_block(self, matrix: Any, numbers: Any) -> Any:
        """Of numbers for each row and then each column, the largest of each kind in its block.

        A block is a set of rows and columns that nonzeros connect. Kinds lie along the last axis.
        """


def repeat(backend: Backend, times: int, body: Callable[[Any], Any], carry: Any) -> Any:
    """`carry = body(carry)`, some times over, in a loop that compiles once."""
    return backend.loop(lambda c: c[0] < times, lambda c: (c[0] + 1, body(c[1])), (0, carry))[1]


@dataclasses.dataclass(frozen=True)
class Dense:
    """Dense matrices in JAX. `host.DenseOnHost` has them in NumPy.

    To guess in a batch runs sooner and takes a quarter longer to compile. So it is for solves that
    are the main work of a program.
    """

    xp: ClassVar[Any] = jnp
    guesses_in_batch: bool = False

    def loop(self, more: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
        carry = cast_like(carry, carry)
        return jax.lax.while_loop(more, lambda c: cast_like(body(c), c), carry)

    def rare_loop(self, more: Callable, body: Callable, carry: Any) -> Any:
        return iterate_members(more, body, carry)

    def on_nonzeros(self, function: Callable[[Any], Any], matrix: Any) -> Any:
        return self.xp.where(matrix == 0, 0, function(matrix))

    def scaled(self, matrix: Any, rows: Any, columns: Any) -> Any:
        return rows[:, None] * matrix * columns[None]

    def shifted(self, matrix: Any, diagonal: Any) -> Any:
        return self.xp.where(self.xp.eye(len(matrix), dtype=bool), matrix + diagonal[None], matrix)

    def factor(self, matrix: Any, held: Any) -> Solver:
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        factors = lu_factor(jnp.where(held[:, None] | held[None], identity, matrix))
        return lambda b, transposed=False: lu_solve(factors, jnp.where(held, 0, b), transposed)

    def largest_by_block(self, matrix: Any, numbers: Any) -> Any:
        def spread(carry: tuple) -> tuple:
            rows, columns, _ = carry
            rows = jnp.maximum(rows, jnp.where(matrix != 0, columns[None], 0).max(1))
            new = jnp.maximum(columns, jnp.where(matrix != 0, rows[:, None], 0).max(0))
            return rows, new, (new > columns).any()

        own = np.arange(len(numbers), dtype=np.int32).reshape(2, -1)
        block = jnp.concatenate(self.loop(lambda carry: carry[2], spread, (*own, True))[:2])
        return jax.ops.segment_max(numbers, block, len(block))[block]
