"""The state of a run of `solve`."""

from typing import Any

import jax.numpy as jnp

from jaxsvi._core.counts import Count
from jaxsvi._numerics.autodiff import xp_of
from jaxsvi.drivers.solution import History
from jaxsvi.drivers.solve.bundle import Bundle
from jaxsvi.drivers.solve.task import Task
from jaxsvi.methods.phased.state import Phase, Plan, State
from jaxsvi.oracle.assessment import GROUPS, Assessment

_HISTORY_ROWS = 256
_CHECKS_SHARE = 16  # a given method's first check takes at most one part in so many of the budget


class Progress(State, kw_only=True):
    """The state of the phases, and what `solve` needs besides."""

    rounds: Any = 0
    history: History | None = None
    last_finite: Any  # the last checked point at which the operator was finite
    bound: Any = jnp.inf  # on its natural residual

    # For `termination`
    is_empty: Any  # whether the set is
    opening: Any  # the user's start, in the set
    opening_terms: Any  # the size of the terms of each row there
    has_retraced: Any = False  # in this phase
    suspect: Any  # the far point from which it did so

    # For `continuation`. Widths are by entry of the operator's comparisons
    attempt: Any = None
    narrowed: Any = None  # whether an entry's ramp is one that narrows
    width: Any = None  # of those; 0 before it is measured
    last_width: Any = None  # at which they should end
    is_last_stage: Any = None
    previous: Any = None  # the last stage's solution; NaN in the first
    extent: Any = None  # each coordinate's largest size at the start or at a stage's solution
    stage_record: Any = None  # the least ‖r‖ of this stage
    stage_idle: Any = None  # checks since then

    bundle: Any = None  # the memory of that phase

    # For `monitor`
    memory: Any = None  # the given method's
    own_samples: Any = None  # its draws, apart from those of the checks
    next_check: Any = None
    records: Any = None  # the least ‖r‖, and the least excess
    records_at: Any = None  # the step at which either fell


def begun(task: Task) -> tuple[Plan, Progress]:
    """The plan of a run, and its state before the first check."""
    plan = task.plan()
    problem, goal = plan.problem, plan.goal
    x, warm = problem.enter(task.staged.layout.ravel(task.x0))
    more: dict[str, Any] = dict(last_finite=x, opening=x, opening_terms=0 * x, suspect=x)
    more |= dict(seen=Assessment.blank(problem, x))
    more |= dict(is_empty=jnp.isnan(x).any() & task.staged.feasible._is_empty(task.x0))
    if problem.margins is not None:
        none = jnp.zeros_like(problem.widths.edge)  # type: ignore[union-attr]
        more |= dict(attempt=0, narrowed=none > 0, width=none, last_width=none, extent=abs(x))
        more |= dict(is_last_stage=False, previous=x * jnp.nan, stage_record=jnp.inf, stage_idle=0)
    if Phase.BUNDLE in plan.phases:
        more |= dict(bundle=Bundle.empty(problem))
    if plan.first is Phase.GIVEN:
        _, step_size, memory = plan.method._begin(problem, x)
        more |= dict(step_size=step_size, memory=memory, own_samples=Count(0, 0), next_check=0)
        more |= dict(records=jnp.full(2, jnp.inf), records_at=0)
        size = jnp.minimum(goal.budget.parts(GROUPS) // _CHECKS_SHARE, goal.first_size)
        goal = goal._replace(first_size=jnp.maximum(size, 1))
    state = Progress.first(plan._replace(goal=goal), x, warm, **more)
    rows = jnp.full(_HISTORY_ROWS, jnp.nan, float)
    history = History(rows, rows, rows.astype(x.dtype)) if task.history else None
    return plan, state._replace(history=history)


def noted(state: Progress) -> Progress:
    """With the last check on record."""
    xp, seen, is_first = xp_of(state.x), state.seen, state.rounds == 0
    is_kept = (finite := seen.finite) | is_first
    state = state._replace(
        last_finite=xp.where(is_kept, state.x, state.last_finite),
        bound=xp.where(finite, seen.bound, state.bound),
        opening_terms=xp.where(is_first, seen.terms, state.opening_terms),
    )
    history = None if state.history is None else _with_row(state)
    return state._replace(rounds=state.rounds + 1, history=history)


def _with_row(state: Progress) -> History:
    """In the second half of the history, a row is for 5% more checks than the last."""
    xp, half, old = xp_of(state.x), _HISTORY_ROWS // 2, vars(state.history)
    later = half + (20 * xp.log(xp.maximum(state.rounds, half).astype(float) / half)).astype(
        "int32"
    )
    at = xp.minimum(xp.minimum(state.rounds, later), _HISTORY_ROWS - 1)
    row = {"steps": state.steps, "samples": state.samples.value, "residual": state.bound}
    here = xp.arange(_HISTORY_ROWS, dtype="int32") == at
    return History(**{k: xp.where(here, xp.asarray(row[k], v.dtype), v) for k, v in old.items()})
