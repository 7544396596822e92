"""From the end of the loop to a `Solution` that has a derivative."""

import functools

import jax
import jax.numpy as jnp

from jaxsvi._core.counts import Count
from jaxsvi._core.status import Status
from jaxsvi._linear.system import DENSE_UP_TO
from jaxsvi._tracing.boundary import compiled
from jaxsvi._tracing.reading import is_nested, kept_whole
from jaxsvi.drivers.solution import Solution
from jaxsvi.drivers.solve import hope
from jaxsvi.drivers.solve.check.rounds import Outcome, checked, checked_in_python
from jaxsvi.drivers.solve.implicit import BasePoint, as_solution
from jaxsvi.drivers.solve.loop import Progress, run
from jaxsvi.drivers.solve.task import Found, Task
from jaxsvi.drivers.solve.verdict import RUN_AGAIN
from jaxsvi.methods._fixed_operator import ALL_BRANCHES
from jaxsvi.methods.wrappers.checked import AUTOMATIC, Checked
from jaxsvi.oracle.assessment import is_degenerate
from jaxsvi.oracle.sampling import name_of
from jaxsvi.oracle.staging import Staged
from jaxsvi.oracle.words import seed_of


def carry_out(task: Task, to_depth: hope.ToDepth) -> Outcome:
    """Run the loop to its end, and check the answer by any costs that the task has."""
    if task.staged.eager:
        run = functools.partial(_leanest_run, to_depth=to_depth)
        return checked_in_python(task, run(task), run)
    return _compiled_run(task._replace(depth=hope.depth_asked_for()))


def _leanest_run(task: Task, to_depth: hope.ToDepth) -> Outcome:
    """A small problem first runs without the branches that few need.

    Outside `jit`, compiling is nearly all of its cost.
    """

    def at_depth(depth: int) -> Task:
        return task._replace(depth=depth, staged=to_depth(depth)).unchecked

    for depth in range(0 if task.staged.layout.size <= DENSE_UP_TO else ALL_BRANCHES, ALL_BRANCHES):
        solution, found = _compiled_run(at_depth(depth))
        inner_failure = task.staged.has_solves and not found.base.solved
        if int(solution.status) != RUN_AGAIN and not inner_failure:
            return solution, found
    return _compiled_run(at_depth(ALL_BRANCHES))


@compiled(light=Task.is_light)
def _compiled_run(task: Task) -> Outcome:
    fixed, layout = jax.lax.stop_gradient(task), task.staged.layout
    solution, found = _without_derivative(fixed)
    # Inside another problem's operator, a failure must not pass for an answer.
    answer = jnp.where(is_nested() & ~found.base.solved, jnp.nan, found.answer)
    w = as_solution(task.formulation._replace(method=fixed.method), answer, found.base)
    return solution._replace(x=layout.restore(w[: layout.size]), _smoothing=task.smoothing), found


@kept_whole
def _without_derivative(task: Task) -> Outcome:
    return checked(task, _one_run)


def _one_run(task: Task) -> Outcome:
    problem, method = task.plan()
    return conclude(task, problem, method, run(task, problem, method))


def conclude(task: Task, problem: Staged, method: Checked, end: Progress) -> Outcome:
    """The solution without its derivative, and what that needs."""
    now, seen, layout = end.position, end.seen, task.staged.layout
    (x, multipliers), ramps = jnp.split(now.iterate.x, [layout.size]), None
    if problem.margins is not None:
        ramps = tuple(method.problem(problem, now.iterate).widths), x
        change = method.to_limit(now.iterate)[: layout.size]
        x = jnp.where(change.any(), problem.enter(x + change)[0][: layout.size], x)
    reached = jnp.where(
        end.status == Status.CONVERGED, jnp.maximum(seen.floor, seen.bound), seen.floor
    )
    solution = Solution(
        x=layout.restore(jnp.where(jnp.isfinite(x).all(), x, layout.ravel(task.x0))),
        residual=jnp.where(seen.finite, seen.bound, jnp.inf),
        tol=jnp.where(task.tol == AUTOMATIC, reached, task.tol),
        status=end.status,
        steps=now.steps,
        degenerate=is_degenerate(problem, now.iterate.x, now.warm, seen),
        history=end.history,
        _samples=now.samples if problem.noisy else now.samples + Count.of(problem.scenarios),
        _evaluations=now.evaluations,
        _seed=seed_of(task.words),
        _multipliers=multipliers if len(multipliers) else None,
        _smoothing=task.smoothing,
        _ramps=ramps,
        sampling=name_of(problem),
        _choice=str(task.choice),
    )
    w, size = now.iterate.x, method.sample_size(now.iterate)
    answer = w.at[: layout.size].set(layout.ravel(solution.x))
    solved = method.problem(problem, now.iterate)
    base = BasePoint.of(solved, w, seen, end.status, now.warm, method.goal.seed, size)
    if solved.margins is not None:
        base = base._replace(to_limit=answer - w)
    return solution, Found(w, base, seen, answer)
