"""From the last state of a run to a `Solution` that has a derivative."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.counts import Count
from jaxsvi._core.status import Status
from jaxsvi._core.struct import PyTree
from jaxsvi._numerics.autodiff import divide, norm, xp_of
from jaxsvi._tracing.boundary import compiled
from jaxsvi._tracing.reading import is_nested, kept_whole
from jaxsvi.drivers.solution import Solution
from jaxsvi.drivers.solve import bundle, continuation, loop
from jaxsvi.drivers.solve.check.rounds import Outcome, checked, checked_in_python
from jaxsvi.drivers.solve.implicit import BasePoint, as_solution
from jaxsvi.drivers.solve.monitor import sample_size_of
from jaxsvi.drivers.solve.progress import Progress
from jaxsvi.drivers.solve.task import Found, Task
from jaxsvi.methods.phased.state import Plan
from jaxsvi.oracle.assessment import is_degenerate
from jaxsvi.oracle.layout import Layout
from jaxsvi.oracle.sampling import name_of
from jaxsvi.oracle.staging import Staged
from jaxsvi.oracle.words import seed_of


def carry_out(task: Task) -> Outcome:
    """Run the loop to its end, and check the answer by any costs that the task has."""
    if task.staged.eager:
        return checked_in_python(task, _one_run(task), _one_run)
    return _with_derivative(task)


@compiled(light=Task.is_light)
def _with_derivative(task: Task) -> Outcome:
    fixed, layout = jax.lax.stop_gradient(task), task.staged.layout
    solution, found = _without_derivative(fixed)
    # Inside another problem's operator, a failure must not pass for an answer.
    answer = jnp.where(is_nested() & ~found.base.solved, jnp.nan, found.answer)
    base = found.base._replace(
        solved=found.base.solved | (task.if_unsolved == "implicit"),
        accuracy=divide(jnp.maximum(fixed.tol, 0), norm(found.base.terms), 0),
        fails_quietly=task.if_unsolved == "zero",
    )
    w = as_solution(task.formulation._replace(method=fixed.method), answer, base)
    return solution._replace(x=layout.restore(w[: layout.size]), _smoothing=task.smoothing), found


@kept_whole
def _without_derivative(task: Task) -> Outcome:
    return checked(task, _one_run)


def _one_run(task: Task) -> Outcome:
    plan, first = loop.begin(task := task.unchecked)
    return conclude(task, plan, loop.run(plan, first))


@np.errstate(all="ignore")
def conclude(task: Task, plan: Plan, end: Progress) -> Outcome:
    """The solution without its derivative, and what that needs."""
    xp, problem, size = xp_of(end.x), end.with_ramps(plan.problem), task.staged.layout.size
    w, seen, has_ramps = end.last_finite, end.seen, plan.problem.margins is not None
    floor = xp.where(seen.finite, seen.floor, 0)
    reached = xp.where(end.status == Status.CONVERGED, xp.maximum(floor, end.bound), floor)
    solution = Solution(
        x=None,
        residual=end.bound,
        tol=xp.where(plan.goal.automatic, reached, plan.goal.tol),
        status=end.status,
        steps=end.steps,
        degenerate=xp.asarray(False),
        history=end.history,
        _samples=end.samples if problem.noisy else Count.of(problem.scenarios),
        _evaluations=end.evaluations,
        _seed=task.words,
        _multipliers=w[size:] if len(w) > size else None,
        _smoothing=task.smoothing,
        _ramps=(tuple(end.widths), w[:size]) if has_ramps else None,
        sampling=name_of(problem),
        _choice=str(task.choice),
    )
    base = BasePoint.of(problem, w, seen, end.status, end.warm, plan.seed, sample_size_of(end))
    if end.bundle is not None:  # autodiff sees one side of the kink, so no slope is known
        base = base._replace(scale=xp.where(bundle.is_on_a_kink(end), np.nan, base.scale))
    change = continuation.to_limit(end)[:size] if has_ramps else None
    given = task.x0, task.words, problem.without_operator, solution, Found(w, base, seen, w)
    return _with_answer(*given, change)


@compiled(light=lambda _: True)
def _with_answer(
    x0: PyTree, words: Any, problem: Staged, solution: Solution, found: Found, change: Any
) -> Outcome:
    """The part that needs the projection. `change` is what narrows any ramps to nothing."""
    (w, base, seen, _), layout = found, Layout.of(x0)
    x = w[: layout.size]
    if change is not None:
        x = jnp.where(change.any(), problem.enter(x + change)[0][: layout.size], x)
    x = layout.restore(jnp.where(jnp.isfinite(x).all(), x, layout.ravel(x0)))
    answer = jnp.concatenate([layout.ravel(x), w[layout.size :]])
    base = base if change is None else base._replace(to_limit=answer - w)
    degenerate = is_degenerate(problem, w, base.warm, seen)
    solution = solution._replace(x=x, degenerate=degenerate, _seed=seed_of(words))
    return solution, Found(w, base, seen, answer)
