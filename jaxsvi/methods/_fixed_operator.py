"""The base of the methods that solve one fixed operator to rounding, such as Newton's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsvi._core.status import RUNNING
from jaxsvi._numerics.autodiff import cast_like
from jaxsvi.methods.base import Method
from jaxsvi.methods.state import Iterate
from jaxsvi.methods.step import Step
from jaxsvi.methods.wrappers.checked import Checked, Goal
from jaxsvi.methods.wrappers.growing_sample import GrowingSample
from jaxsvi.methods.wrappers.without_noise import WithoutNoise
from jaxsvi.oracle.staging import Staged

ALL_BRANCHES = 2
"""The most methods that may follow a first one: see `Method._to_depth`."""


class Standing(NamedTuple):
    """How such a method thinks that it is doing. The stopping test takes none of it on trust."""

    residual: jax.Array  # by row: the operator plus a normal vector; inf before the first step
    levelled: Any  # whether the residual has stopped falling
    halt: Any  # a `Status`, once more steps would be of no use; until then `RUNNING`
    least: jax.Array  # by coordinate, the size below which it can no longer tell it from zero


class FixedOperatorMethod(Method):
    """A method for an operator with no noise, or for the mean of one sample."""

    def _standing(self, now: Iterate) -> Standing:
        raise NotImplementedError

    def _restarted(self, now: Iterate) -> Iterate:
        """The iterate for a slightly different operator: its point and step, but no records."""
        raise NotImplementedError

    def _needs_slopes(self, staged: Staged) -> bool:
        return True

    def _checked(self, staged: Staged, goal: Goal) -> Checked:
        return (GrowingSample if staged.noisy else WithoutNoise)(self, goal)


class LeftOut(FixedOperatorMethod):
    """In place of a method that few runs reach. One that does must run again, with it compiled."""

    def start(self, x: jax.Array) -> Iterate:
        return Iterate(x, 0.0)

    def _standing(self, now: Iterate) -> Standing:
        return Standing(jnp.full_like(now.x, jnp.inf), False, RUNNING, jnp.zeros_like(now.x))

    def _restarted(self, now: Iterate) -> Iterate:
        return now


def before(second: Any, step: Step, is_due: Any, then: Callable[[], Any], otherwise: Any) -> Any:
    """`step.when` for the step of a first method, which is always due if the second is left out."""
    if isinstance(second, LeftOut):
        return cast_like(then(), otherwise)
    return step.when(is_due, then, otherwise)


def turn_of(second: Any, step: Step, is_due: Any, then: Callable[[], Any], otherwise: Any) -> Any:
    """`step.when` for the step of the second."""
    if isinstance(second, LeftOut):
        step._skip(is_due)
        return otherwise
    return step.when(is_due, then, otherwise)
