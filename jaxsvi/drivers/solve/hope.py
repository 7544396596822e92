"""Solves in an operator, at first without the branches that few need and that compile slowly."""

import functools
from typing import Any

import jax

from jaxsvi._tracing.closure import Closure
from jaxsvi.oracle import jumps
from jaxsvi.oracle.staging import Staged


@functools.cache
def _context() -> Any:
    """`jit` keeps traces apart by its value. It is made on first need, as it joins every key."""
    return jax.make_user_context(False)


def is_asked_for() -> bool:
    """Whether the caller is inside an operator that `with_hopeful_solves` is tracing."""
    return bool(_context.cache_info().currsize and _context().value)


def with_hopeful_solves(staged: Staged) -> Staged | None:
    """The problem with each `solve` in its operator a first try; None if that is of no use.

    One that needs more gives NaN, and so cannot pass unseen, unless the operator reads its status.
    """
    operator = staged.operator
    if operator.source is None or not staged.has_solves:
        return None
    if jumps.steps(operator.program, operator.arguments):
        return None
    with _context()(True):
        return staged._replace(operator=Closure.trace(operator.source[0], *operator.source[1]))
