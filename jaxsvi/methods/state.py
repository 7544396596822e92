"""What a method carries from step to step, and what a step reports."""

from typing import Any, NamedTuple

import jax

from jaxsvi._core.counts import Cost, Count
from jaxsvi._core.struct import PyTree, Struct


class Iterate(NamedTuple):
    """What a method carries from step to step. Points are flat vectors.

    Attributes:
        x: The current answer, which must be feasible.
        step_size: The next step size.
        memory: Any pytree of arrays that the method needs besides.
    """

    x: jax.Array
    step_size: Any
    memory: PyTree = None


class Stepped(NamedTuple):
    """A Newton-type step, and the method's word on it. The stopping test takes none on trust."""

    iterate: Iterate
    warm: Any  # the projection's warm start
    calls: Any  # of the operator and its derivative
    finite: Any  # whether all their values were
    residual: jax.Array  # by row: the operator plus a normal vector
    levelled: Any  # whether that has stopped falling
    halt: Any  # a `Status`, once more steps would be of no use; until then `RUNNING`
    least: jax.Array  # by coordinate, the size below which the method cannot tell it from zero


class State(Struct):
    """The carry of `step`.

    Attributes:
        x: The current answer, always feasible, shaped like the start.
        step_size: The next step size.
        count: Steps taken.
    """

    x: PyTree
    step_size: jax.Array
    count: jax.Array
    _memory: PyTree
    _warm: PyTree


class Info(Struct, Cost):
    """What one step cost: its new `samples`, its `evaluations`, and these.

    Attributes:
        calls: Passes over a batch.
        finite: Whether every batch mean was finite.
    """

    calls: jax.Array
    finite: jax.Array
    _samples: Count
    _evaluations: Count
