"""Where a matrix lives: dense on the device, or sparse on the host.

Scaling, linear solves and the interior-point method are written once, for either. A matrix is a
JAX array or a SciPy sparse one, and has `@`, `.T` and `abs`. The rest is here.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp

from jaxsvi._linear.dense import lu_factor, lu_solve
from jaxsvi._numerics.autodiff import cast_like
from jaxsvi._numerics.loops import while_alone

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

    def largest_by_block(self, matrix: Any, rows: Any, columns: Any) -> tuple[Any, Any]:
        """For each row and column, the largest number in its block.

        A block is a set of rows and columns that nonzeros connect. The numbers are by (kind, row)
        and (kind, column).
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
        return while_alone(more, body, carry)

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

    def largest_by_block(self, matrix: Any, rows: Any, columns: Any) -> tuple[Any, Any]:
        xp, joined = self.xp, (matrix != 0)[None]

        def spread(carry: tuple) -> tuple:
            rows, columns, _ = carry
            rows = xp.maximum(rows, xp.where(joined, columns[:, None], -xp.inf).max(2))
            new = xp.maximum(columns, xp.where(joined, rows[:, :, None], -xp.inf).max(1))
            return rows, new, (new > columns).any()

        return self.loop(lambda carry: carry[2], spread, (rows, columns, True))[:2]
