"""Solving again from each better point: a loop round the solve, which is compiled only once."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.status import Status
from jaxsvi._numerics.autodiff import first_of
from jaxsvi._numerics.batching import batched_with
from jaxsvi._numerics.loops import for_members, iterate
from jaxsvi._tracing.boundary import compiled
from jaxsvi._tracing.dependence import Label
from jaxsvi.drivers.solution import History, Solution
from jaxsvi.drivers.solve.check.curvature import curvature, may_be_convex
from jaxsvi.drivers.solve.check.improve import improve
from jaxsvi.drivers.solve.check.screen import Leads, screen
from jaxsvi.drivers.solve.check.standpoint import Standpoint
from jaxsvi.drivers.solve.task import Found, Task
from jaxsvi.oracle.cost_jumps import cost_jumps

_MOST_ROUNDS = 8
_ON_BOUND = 1e-3  # of the better point's distance from a bound
_PART = 1 / 4  # of that distance: beyond most ramps, and short of the solution

Outcome = tuple[Solution, Found]
Run = Callable[[Task], Outcome]

_compiled = functools.cache(compiled(light=Task.is_light))


class _Rounds(NamedTuple):
    """The rounds so far."""

    outcome: Outcome  # of the last, with the costs of all
    start: Any  # of the next
    inside: Any  # its `Task.inside`
    count: Any
    more: Any
    max_steps: Any  # of all together

    @classmethod
    def none(cls, task: Task, shapes: Outcome) -> "_Rounds":
        blank = jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), shapes)
        return cls(
            blank, task.x0, task.ready_to_go_on.inside, np.int32(0), np.True_, task.max_steps
        )

    def following(self, task: Task) -> Task:
        left = self.max_steps - self.outcome[0].steps
        return task._replace(x0=self.start, inside=self.inside, max_steps=left)


def checked_in_python(task: Task, first: Outcome, run: Run) -> Outcome:
    """Outside `jit`, so that no more is compiled than is reached. `first` is the first run's."""
    if task.staged.costs is None:
        return first
    rounds, outcome, now = _Rounds.none(task, first), first, task.ready_to_go_on
    while True:
        if rounds.count:
            outcome = _compiled(_added)(now, outcome, rounds.outcome[0])
        if may_be_convex(task.staged, task.staged.costs) and _compiled(_is_cleared)(
            now, outcome[1]
        ):
            return outcome
        leads = _compiled(_screened)(now, outcome, rounds.count)
        if not leads.any:
            return outcome
        rounds = jax.device_get(_compiled(_judged)(now, leads, rounds._replace(outcome=outcome)))
        if not rounds.more:
            return jax.device_put(rounds.outcome)
        outcome = run(now := rounds.following(task))


def checked(task: Task, run: Run) -> Outcome:
    """The same inside compiled code, where each member of a batch is searched by itself."""
    if task.staged.costs is None:
        return run(task)
    run = jax.jit(run)  # so that it is traced once

    def one_more(before: _Rounds) -> _Rounds:
        now = before.following(task)
        solution, found = outcome = _added(now, run(now), before.outcome[0])
        at = Standpoint(now, found)
        least_curved, shows_least = curvature(at)

        def searched(rounds: _Rounds) -> _Rounds:
            return _verdict(at, screen(at, least_curved, solution.status, before.count), rounds)

        is_open = ~(found.base.solved & shows_least)
        return for_members(is_open, searched, before._replace(outcome=outcome, more=False))

    first = batched_with(task, _Rounds.none(task, jax.eval_shape(run, task)))
    return iterate(lambda rounds: rounds.more, one_more, first).outcome


def _is_cleared(task: Task, found: Found) -> jax.Array:
    return found.base.solved & curvature(Standpoint(task, found)).shows_least


def _screened(task: Task, outcome: Outcome, rounds: Any) -> Leads:
    at = Standpoint(task, outcome[1])
    return screen(at, curvature(at).least_curved, outcome[0].status, rounds)


def _added(task: Task, outcome: Outcome, spent: Solution) -> Outcome:
    """A run's outcome, with what the earlier ones have spent."""
    solution, found = outcome
    counts = spent.steps + solution.steps, spent._evaluations + solution._evaluations
    history = _joined(spent, solution.history)
    return solution._replace(steps=counts[0], _evaluations=counts[1], history=history), found


def _judged(task: Task, leads: Leads, rounds: _Rounds) -> _Rounds:
    return _verdict(Standpoint(task, rounds.outcome[1]), leads, rounds)


def _verdict(at: Standpoint, leads: Leads, rounds: _Rounds) -> _Rounds:
    """With the verdict on the last run. A later one replaces it, if there is a better point."""
    solution, found = rounds.outcome
    better, jumps, solved = improve(at, leads), leads.jumps, found.base.solved
    more = better.found & ~better.endless & (rounds.count + 1 < _MOST_ROUNDS)
    more &= solution.steps < rounds.max_steps
    if Label.JUMPS in at.costs.labels:  # a jump on the way may be why the steps keep coming back
        is_blamed = better.found & solved & (~more | (Label.JUMPS_WITH_DRAWS in at.costs.labels))
        jumps |= is_blamed & cost_jumps(at.staged, at.x, better.x[None], found.base.seed)
    status = first_of(
        (jumps, Status.COST_JUMPS),
        (better.endless, Status.DIVERGED),
        (solved & better.found, Status.IMPROVABLE),
        (solved & (better.hidden | leads.underflows), Status.PRECISION_LIMIT),
        (True, solution.status),
    )
    refuted = jumps | better.found | better.hidden | leads.underflows
    found = found._replace(base=found.base._replace(solved=solved & ~refuted))
    return rounds._replace(
        outcome=(solution._replace(status=status), found),
        start=at.staged.layout.restore(better.x),
        inside=_off_bounds(at, better.x, rounds.inside),
        count=rounds.count + 1,
        more=more & ~jumps,
    )


def _off_bounds(at: Standpoint, better: jax.Array, inside: jax.Array | None) -> jax.Array | None:
    """With a limit a part of the way in, for each coordinate that has gained by leaving a bound."""
    if inside is None:
        return None
    bounds = jnp.stack(at.bounds)
    has_left = jnp.abs(at.x[None] - bounds) < _ON_BOUND * jnp.abs(better[None] - bounds)
    return jnp.where(has_left & at.base.solved, bounds + _PART * (better[None] - bounds), inside)


def _joined(spent: Solution, new: History | None) -> History | None:
    """The new rows, after as many of the earlier rounds' as there is room for."""
    if spent.history is None or new is None:
        return None
    kept = jnp.minimum(jnp.isfinite(spent.history.steps).sum(), jnp.isnan(new.steps).sum())
    kept, rows = jnp.where(spent._evaluations.value > 0, kept, 0), jnp.arange(len(new.steps))
    new = new._replace(steps=new.steps + jnp.asarray(spent.steps, new.steps.dtype))
    return jax.tree.map(
        lambda a, b: jnp.where(rows < kept, a, jnp.roll(b, kept)), spent.history, new
    )
