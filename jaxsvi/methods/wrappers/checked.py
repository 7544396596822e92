"""What `solve` asks of a method, beyond its steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsvi._core.counts import Count
from jaxsvi._core.status import RUNNING, Status
from jaxsvi._core.struct import Struct
from jaxsvi._numerics.autodiff import largest
from jaxsvi.methods.base import Method
from jaxsvi.methods.state import Iterate
from jaxsvi.methods.step import Step
from jaxsvi.oracle.assessment import GROUPS, LENIENCE, Assessment
from jaxsvi.oracle.batch import Batch, draw_batch
from jaxsvi.oracle.staging import Staged

AUTOMATIC = -1.0
"""In place of a tolerance that is ours to choose: a number, so that one program serves both."""

_NEGLIGIBLE = 1e-9  # beside 1 and beside the point, so that a solution at 0 is reached at last


class Goal(Struct):
    """How accurate an answer is wanted, and which draws may check it. Sizes are a group's."""

    tol: Any
    budget: Count
    seed: Any
    first_size: Any

    @property
    def automatic(self) -> Any:
        """Whether the tolerance is ours to choose."""
        return self.tol == AUTOMATIC

    @property
    def exhaustive(self) -> Any:
        """Whether to spend the whole budget."""
        return self.tol == 0


class Report(NamedTuple):
    """A method's word on its latest point."""

    due: Any  # whether to check it before another step
    halt: Any = RUNNING  # a `Status`, once more steps would be of no use
    levelled: Any = False  # whether it can do no better, so that a near miss should pass
    ready: Any = True  # whether it has had the draws that it means to have
    standard_errors: Any = 0.0  # how many of its own a row's residual may be
    may_step: Any = True  # whether to take a step at all before the next check
    provisional: Any = False  # whether the check was of an easier problem, and so proves nothing
    steepened: Any = False  # whether such a problem was solved, and this one has larger terms

    def passes(self, seen: Assessment, stuck: Any = False) -> jax.Array:
        """Whether every row is within its allowance, which is larger if no more can be done."""
        at_best = self.levelled | (self.halt != RUNNING) | stuck
        return seen.excess(self.standard_errors) <= jnp.where(at_best, LENIENCE, 1)


class Sample(NamedTuple):
    """The draws that check a point. As the sample grows it keeps those that it had."""

    seed: jax.Array
    size: jax.Array  # of a group at the next check
    batch: Batch  # as of the last check

    @classmethod
    def undrawn(cls, staged: Staged, seed: Any, size: Any) -> "Sample":
        shapes = jax.eval_shape(lambda: draw_batch(staged, seed, 1, GROUPS))
        return cls(seed, size, jax.tree.map(lambda v: jnp.zeros(v.shape, v.dtype), shapes))

    @property
    def growth(self) -> jax.Array:
        return self.size - self.batch.size

    def drawn(self, staged: Staged) -> "Sample":
        """With the batch at the full size."""
        batch = jax.lax.cond(
            self.growth > 0,
            lambda: draw_batch(staged, self.seed, self.size, GROUPS),
            lambda: self.batch,
        )
        return self._replace(batch=batch)


class Checked(Method):
    """A method whose steps come in rounds, each of which ends with a check of the point.

    `solve` calls `advance` until the `report` says that a check is due, and then `assess`.
    """

    inner: Any
    goal: Goal

    def __post_init__(self) -> None:
        """There are no settings of a user's to look at."""

    def advance(self, now: Iterate, step: Step) -> Iterate:
        """One step."""
        raise NotImplementedError

    def assess(self, now: Iterate, step: Step) -> tuple[Iterate, Assessment]:
        """Judge the point, and plan the next round from what is seen."""
        raise NotImplementedError

    def report(self, now: Iterate) -> Report:
        raise NotImplementedError

    def sample_size(self, now: Iterate) -> Any:
        """The size of a group of the sample that the answer rests on."""
        return jnp.int32(0)

    def problem(self, staged: Staged, now: Iterate) -> Staged:
        """The problem of the last check."""
        return staged

    def to_limit(self, now: Iterate) -> jax.Array:
        """The move from that problem's solution to the user's."""
        return jnp.zeros_like(now.x)

    def moved(self, staged: Staged, now: Iterate, x: jax.Array) -> Iterate:
        """The iterate at another point, for another operator. It keeps the draws that it has."""
        return self._begin(staged, x)

    def resumed(self, now: Iterate, stored: Iterate, size: Any, samples: Count) -> Iterate:
        """A fresh iterate, with what can be kept of the inner method's from an old checkpoint."""
        return now


def negligible(x: jax.Array, start: Any) -> jax.Array:
    """The size below which a coordinate counts as zero. `start` is the start's largest."""
    return _NEGLIGIBLE * jnp.minimum(jnp.maximum(largest(x), start), 1)


def has_diverged(x: jax.Array, start: Any) -> jax.Array:
    """Whether x has run so far from a start of that size that its square is near overflow."""
    return largest(x) > float(jnp.finfo(x.dtype).max) ** 0.4 * jnp.maximum(start, 1)


def first_of(*reasons: tuple[Any, Any]) -> jax.Array:
    """The `Status` of the first pair whose condition holds, or `RUNNING`."""
    status: Any = jnp.int32(RUNNING)
    for holds, then in reversed(reasons):
        status = jnp.where(holds, int(then) if isinstance(then, Status) else then, status)
    return status
