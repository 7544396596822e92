"""Solves in an operator, at first without the branches that few need and that compile slowly."""

import functools
from typing import Any

import jax

from jaxsvi._tracing.closure import Closure
from jaxsvi.methods.step import ALL_BRANCHES
from jaxsvi.oracle import jumps
from jaxsvi.oracle.staging import Staged


@functools.cache
def _context() -> Any:
    """`jit` keeps traces apart by its value. It is made on first need, as it joins every key."""
    return jax.make_user_context(ALL_BRANCHES)


def depth_asked_for() -> int:
    """To which a `solve` compiles its branches: all, but in an operator that is made lean."""
    return _context().value if _context.cache_info().currsize else ALL_BRANCHES


def with_lean_solves(staged: Staged, depth: int) -> Staged | None:
    """The problem with each `solve` in its operator a first try; None if that is of no use.

    One that needs more gives NaN, and so cannot pass unseen, unless the operator reads its status.
    """
    operator = staged.operator
    if operator.source is None or not staged.has_solves:
        return None
    if jumps.steps(operator.program, operator.arguments):
        return None
    with _context()(depth):
        return staged._replace(operator=Closure.trace(operator.source[0], *operator.source[1]))
