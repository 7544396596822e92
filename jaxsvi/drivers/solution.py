"""What `solve` returns."""

from typing import Any

import jax
import numpy as np

from jaxsvi._core.checks import InputError, is_concrete
from jaxsvi._core.counts import Cost, Count
from jaxsvi._core.status import Status
from jaxsvi._core.struct import PyTree, Struct, brief, static
from jaxsvi._core.views import Result

__all__ = ["History", "Solution", "Status"]

_IN_FLOAT32 = (
    " This was in float32, which may be the cause: enable jax_enable_x64 and start from a float64 "
    "point."
)


class History(Struct):
    """The progress of `solve`, with a row for each check. Rows never reached hold NaN.

    Attributes:
        steps: Steps taken so far.
        samples: Distinct draws used so far.
        residual: The bound on the natural residual.
    """

    steps: jax.Array
    samples: jax.Array
    residual: jax.Array


class Solution(Struct, Cost, Result):
    """The answer of `solve`, as a pytree. Under `vmap` every field gains a leading axis.

    Attributes:
        x: The answer, feasible, shaped like the start.
        residual: A bound on the true natural residual ‖x − Π(x − F(x))‖, with sampling error and
            rounding included.
        tol: The tolerance that `converged` refers to: yours, or the one chosen for you.
        status: A `Status` code.
        steps: Steps taken. `samples` and `evaluations` give the rest of the cost, checks included.
        degenerate: Whether a constraint is active with no force on it. There x has a kink as a
            function of the problem's numbers, and a derivative holds on one side only.
        history: A `History` if one was asked for.
        sampling: How the mean was taken: "qmc", "every", "antithetic", "in law", "exact" for a
            sum over every scenario, or "none" without noise.
    """

    x: PyTree
    residual: jax.Array
    tol: jax.Array
    status: jax.Array
    steps: jax.Array
    degenerate: jax.Array
    history: History | None
    _samples: Count
    _evaluations: Count
    _seed: jax.Array  # two uint32 words that name the draws, for `confidence_interval`
    _multipliers: Any = None  # those that the method solved for, by `oracle.optimality`
    _smoothing: Any = None
    _ramps: Any = None  # where there are jumps: the widths, and the point that solves with those
    sampling: str | None = static(default=None)
    _choice: str = static(default="as stated")  # of `oracle.sampling`
    _averaged: int = static(default=0)  # `samples`, if that was given

    @property
    def converged(self) -> jax.Array:
        """Whether the true natural residual is within `tol`."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """The status in words, with what to try next. For a batch, a line for each status."""
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        if np.ndim(self.status) == 0:
            return self._advice(Status(codes[0]))
        lines = zip(map(Status, codes), counts, strict=True)
        return "\n".join(f"{count} × {status}: {self._advice(status)}" for status, count in lines)

    def _advice(self, status: Status) -> str:
        if self._averaged and status == Status.CONVERGED:
            return "The average of the draws is solved. The residual bounds the true problem's."
        settled = status in (Status.CONVERGED, Status.MAX_SAMPLES, Status.IMPROVABLE)
        single = np.asarray(self.residual).dtype == np.float32
        return status.message + (_IN_FLOAT32 if single and not settled else "")

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.status):
            return super().__repr__()
        x = jax.tree.map(brief, self.x)
        head = (
            f"Solution({Status(int(self.status))}, residual={self.residual:.3g}, "
            f"tol={self.tol:.3g}, steps={self.steps}, samples={self.samples:,}, "
            f"{'' if self.sampling in (None, 'none') else f'sampling={self.sampling!r}, '}"
            f"{'degenerate, ' if self.degenerate else ''}x={x})"
        )
        return head if self.converged else f"{head}\n{self.message}"


def require_one(solution: Any, function: str) -> None:
    """Raise unless this is one `Solution`, as `function` needs."""
    if not isinstance(solution, Solution):
        raise InputError(f"solution must be what solve returned, got {type(solution).__name__}")
    if np.ndim(solution.status):
        raise InputError(f"this is a batch of solutions; map {function} with jax.vmap")
