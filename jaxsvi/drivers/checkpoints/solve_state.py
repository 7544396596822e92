"""How `solve` goes on from a checkpoint.

A method's memory is stored by position, and which ramps, multipliers and inner methods it holds
depends on how the problem was traced. Unless that is as it is now, the method starts afresh at the
stored point, with the sample, the counts and the history that the run had.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxsvi._core.counts import Count
from jaxsvi._core.status import RUNNING, Status
from jaxsvi._core.struct import filled
from jaxsvi._numerics.autodiff import cast_like
from jaxsvi._tracing.boundary import compiled
from jaxsvi.drivers.checkpoints import solve_v2
from jaxsvi.drivers.checkpoints.identity import traced_alike
from jaxsvi.drivers.checkpoints.sample import stored_sample
from jaxsvi.drivers.checkpoints.solve_v2 import Reached
from jaxsvi.drivers.solution import History
from jaxsvi.drivers.solve.loop import Progress, at_point
from jaxsvi.drivers.solve.task import Task
from jaxsvi.methods.state import Iterate
from jaxsvi.oracle.assessment import GROUPS

# The kinds of dtype of the steps, two words each of the samples and the evaluations, the last step
# that was not finite, and whether a branch was skipped.
_COUNTS = "iiiiiib"


def resumed(
    task: Task, saved: Any, start: Progress, one_round: Callable[[Task, Progress], Progress]
) -> Progress:
    """The stored carry if it fits this run, or else the carry after a check of the stored point."""
    if saved.header["format_version"] < 3:
        old = solve_v2.read(task, saved.leaves)
    elif traced_alike(saved.header) and (same := filled(start, saved.leaves)):
        return same
    else:
        old = _read(task, saved.leaves)
    checked = one_round(task, _at_stored_point(task, old))
    # Far enough out any point passes, and only a check that knows the true start can tell.
    status = old.status if old.status in (RUNNING, Status.DIVERGED) else checked.status
    kept = {"status": status, "rounds": old.rounds, "history": old.history}
    return cast_like(checked._replace(opening=one_round(task, start).opening, **kept), start)


def _read(task: Task, leaves: list) -> Reached:
    """From format version 3, without regard to the form that the carry has now.

    The leaves are the point, the step size, the method's memory, the projection's warm start, the
    `_COUNTS`, the last check, the start, the status, the rounds, and any history.
    """
    at = "".join(leaf.dtype.kind for leaf in leaves).rindex(_COUNTS)
    x, step_size, *memory = leaves[:at]
    samples, evaluations = Count(*leaves[at + 1 : at + 3]), Count(*leaves[at + 3 : at + 5])
    size, drawn = (sample.size, sample.drawn) if (sample := stored_sample(memory)) else (0, 0)
    counts = leaves[at], samples - Count.of(drawn).times(GROUPS), evaluations
    *_, status, rounds = leaves[:-3] if task.history else leaves
    history = History(*leaves[-3:]) if task.history else None
    return Reached(Iterate(x, step_size, memory), size, *counts, status, rounds, history)


@compiled(light=Task.is_light)
def _at_stored_point(task: Task, old: Reached) -> Progress:
    problem, method = task.plan()
    x, warm = problem.enter(old.iterate.x[: task.staged.layout.size])
    if x.shape == old.iterate.x.shape:  # with its multipliers
        x = old.iterate.x
    fresh = at_point(task, problem, method, x, cast_like(warm, warm))
    size = jnp.minimum(old.size, task.budget.parts(GROUPS))
    iterate = method.resumed(fresh.position.iterate, old.iterate._replace(x=x), size, old.samples)
    position = fresh.position._replace(
        iterate=iterate, steps=old.steps, samples=old.samples, evaluations=old.evaluations
    )
    return cast_like(fresh._replace(position=position), fresh)
