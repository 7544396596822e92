"""Solves in an operator, at first without the branches that few need and that compile slowly.

Such a lean solve gives NaN where it needs more, and so cannot pass unseen.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from jaxsvi._core.jax_internals import is_top_level
from jaxsvi._core.struct import PyTree
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.dependence import follow, has_solves
from jaxsvi.methods._fixed_operator import ALL_BRANCHES
from jaxsvi.oracle.staging import Staged, stage
from jaxsvi.problem import Problem

ToDepth = Callable[[int], Staged]
"""The problem, with the solves in its operator traced to a depth: see `Task.depth`."""

_looking = contextvars.ContextVar("looking", default=False)


class _HasSolves(BaseException):
    """Ends a trace at its first `solve`, before the time goes into tracing that in full."""


@functools.cache
def _context() -> Any:
    """`jit` keeps traces apart by its value. It is made on first need, as it joins every key."""
    return jax.make_user_context(ALL_BRANCHES)


def depth_asked_for() -> int:
    """To which a `solve` compiles its branches: all, but in an operator that is made lean."""
    if _looking.get():
        raise _HasSolves
    return _context().value if _context.cache_info().currsize else ALL_BRANCHES


def staging(problem: Problem, x: PyTree, mesh: Mesh | None = None) -> ToDepth:
    """Only a call outside every transformation can run again, and so only its solves are lean."""
    eager = is_top_level() and mesh is None

    @functools.cache
    def to_depth(depth: int) -> Staged:
        if depth and not (eager and to_depth(0).has_solves):
            return to_depth(0)
        trace = functools.partial(_lean, depth) if eager and depth < ALL_BRANCHES else Closure.trace
        return stage(problem, x, mesh, trace)._replace(eager=eager)

    return to_depth


def _lean(depth: int, *call: Any) -> Closure:
    """`Closure.trace`. An operator that may read a solve's status gets whole solves."""
    with contextlib.suppress(_HasSolves), contextlib.ExitStack() as stack:
        stack.callback(_looking.reset, _looking.set(True))
        if not has_solves((plain := Closure.trace(*call)).program):
            return plain
    with _context()(depth):
        lean = Closure.trace(*call)
    return Closure.trace(*call) if follow(lean.program, lean.arguments).steps else lean
