"""How `solve` goes on from a checkpoint.

The state is stored by name. But which ramps, multipliers and phases it holds depends on how the
problem was traced. Unless that is as it is now, the phases start afresh at the stored point, with
the sample, the counts and the history that the run had. So they do from format versions 1 to 3.
"""

from typing import Any

import jax
import numpy as np

from jaxsvi._core.counts import Count
from jaxsvi._core.status import RUNNING, Status
from jaxsvi._core.struct import filled, leaf_names
from jaxsvi.drivers.checkpoints import solve_v2
from jaxsvi.drivers.checkpoints.identity import traced_alike
from jaxsvi.drivers.checkpoints.sample import stored_sample
from jaxsvi.drivers.checkpoints.solve_v2 import Reached
from jaxsvi.drivers.solution import History
from jaxsvi.drivers.solve.loop import one_round
from jaxsvi.drivers.solve.progress import Progress
from jaxsvi.drivers.solve.task import Task
from jaxsvi.methods.phased.state import Phase, Plan
from jaxsvi.methods.state import Iterate
from jaxsvi.oracle.assessment import GROUPS

# In version 3, the kinds of dtype of the steps, two words each of the samples and the evaluations,
# the last step that was not finite, and a flag.
_COUNTS = "iiiiiib"


def resumed(task: Task, plan: Plan, saved: Any, start: Progress) -> Progress:
    """The stored state if it fits this run, or else the state after a check of the stored point."""
    version, names = saved.header["format_version"], saved.header.get("names")
    is_alike = traced_alike(saved.header) and names == leaf_names(start)
    if is_alike and (same := filled(start, [leaf[()] for leaf in saved.leaves])):
        return same
    if version > 3:
        old = _read(dict(zip(names, saved.leaves, strict=True)))
    else:
        old = _read_v3(task, saved.leaves) if version == 3 else solve_v2.read(task, saved.leaves)
    # Far enough out any point passes, and only a check that knows the true start can tell.
    opened = start._replace(opening_terms=one_round(plan, start).opening_terms, rounds=np.int32(1))
    checked = one_round(plan, _at_stored_point(task, plan, opened, jax.device_get(old)))
    status = old.status if old.status in (RUNNING, Status.DIVERGED) else checked.status
    return checked._replace(
        status=np.int32(status), rounds=np.int32(old.rounds), history=old.history
    )


def _read(stored: dict[str, Any]) -> Reached:
    def under(field: str) -> list:
        return [leaf for name, leaf in stored.items() if name.split("/")[0] == field]

    iterate = Iterate(stored["x"], stored["step_size"], under("memory"))
    samples = Count(*under("samples")) - Count.of(stored.get("sample/batch/size", 0)).times(GROUPS)
    counts = stored.get("sample/size", 0), stored["steps"], samples, Count(*under("evaluations"))
    history = History(*under("history")) if under("history") else None
    return Reached(iterate, *counts, stored["status"], stored["rounds"], history)


def _read_v3(task: Task, leaves: list) -> Reached:
    """From leaves that have no names.

    They are the point, the step size, the method's memory, the projection's warm start, the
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


def _at_stored_point(task: Task, plan: Plan, state: Progress, old: Reached) -> Progress:
    """Multipliers are kept if the problem still has as many, and so is a given method's memory."""
    x: Any
    x, size = old.iterate.x, task.staged.layout.size
    if x.shape != state.x.shape:
        x = np.pad(x[:size], (0, len(state.x) - size))
    counts = dict(steps=np.int32(old.steps), samples=old.samples, evaluations=old.evaluations)
    state = state._replace(x=x, best=x, start=x, **counts)
    if (sample := state.sample) is not None:
        size = np.minimum(old.size, plan.goal.budget.parts(GROUPS))
        state = state._replace(sample=sample._replace(size=np.int32(max(size, sample.size))))
    if plan.first is Phase.GIVEN:
        fresh = state.step_size, state.memory
        leaves = [old.iterate.step_size, *old.iterate.memory][: len(jax.tree.leaves(fresh))]
        step_size, memory = filled(fresh, leaves) or fresh
        state = state._replace(step_size=step_size, memory=memory, age=state.steps)
        state = state._replace(own_samples=old.samples)
    return state
