"""Where autodiff's slope is not that of the operator's values, on which alone a solution rests."""

import dataclasses
from collections.abc import Iterable

import jax
import jax.numpy as jnp

from jaxsvi._core.struct import PyTree
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.dependence import Label, follow
from jaxsvi._tracing.primitives import STOP_GRADIENT
from jaxsvi._tracing.program import Op, uses
from jaxsvi.oracle.staging import Staged


def unstopped(staged: Staged) -> Staged:
    """The same problem with no `stop_gradient` on a number that moves with x, as a taken price is.

    One in an operator with a `while_loop` stays, since it may be keeping reverse mode out of that.
    """
    program = staged.operator.program
    if not any(op.rule is STOP_GRADIENT for op in program.ops):
        return staged
    if not staged.differentiable or uses(program.ops, {"while"}):
        return staged
    moving = program.depends_on(staged.point)

    def opened(op: Op) -> Op:
        if op.rule is STOP_GRADIENT and op.inputs[0] in moving:
            return op._replace(primitive=jax.lax.copy_p, params={}, run=lambda v: [v])
        return op

    ops, key = list(map(opened, program.ops)), (program.key, "unstopped")
    program = dataclasses.replace(program, ops=ops, key=key)
    return staged._replace(operator=staged.operator._replace(program=program))


def from_inside(staged: Staged, limits: jax.Array) -> Staged:
    """The problem whose operator sees x clipped to these lower and upper limits.

    On a bound, a guard or a tie can give a gradient that makes a false solution. Limits a little
    inside the bounds hide it, and leave every solution between them as it was.
    """
    layout = staged.layout

    def operator(x: PyTree, rest: list) -> PyTree:
        return staged.operator(layout.unravel(jnp.clip(layout.ravel(x), *limits)), rest)

    rest = staged.shapes_of(staged.operator.arguments)
    return staged._replace(operator=Closure.capture(operator, layout.example, rest))


def may_hide_slopes(staged: Staged, moving: Iterable[int]) -> bool:
    """Whether autodiff may miss a slope in x, or in these variables, that no ramp would show."""
    program = staged.operator.program
    in_x = follow(program, staged.point, staged.drawn).results
    in_numbers = follow(program, moving, staged.drawn).results
    return bool(in_x & (Label.HIDDEN | Label.STOPPED) | in_numbers & Label.HIDDEN)
