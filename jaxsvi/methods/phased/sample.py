"""The check of a point, and what it says of the sample: retrospective approximation.

One sample grows until it is as large as the goal asks, and throws no draw away. Each check passes
once over all of it, which gives its mean G and the stopping test. The next round's steps work on

    y ↦ g(y) + G(x) − g(x),

where g is the mean over a small part of the sample. That moves x most of the way to the whole
sample's solution, at a fraction of the cost of a pass.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jaxsvi._core.counts import Count
from jaxsvi._core.status import RUNNING, Status
from jaxsvi._numerics.autodiff import first_of, largest, xp_of
from jaxsvi._numerics.loops import when
from jaxsvi.methods.phased import sample_size
from jaxsvi.methods.phased.state import Plan, Sample, State
from jaxsvi.methods.phased.steps import gives_up
from jaxsvi.oracle.assessment import (
    GROUPS,
    LENIENCE,
    Assessment,
    Measured,
    judge,
    measure,
    negligible,
)
from jaxsvi.oracle.batch import Batch, draw_batch
from jaxsvi.oracle.fixed import Oracle
from jaxsvi.oracle.staging import Staged

_S = TypeVar("_S", bound=State)

# The residual on the sample, in standard errors, at which:
_SOLVED = 0.25  # the sample's problem is solved. That adds 3% to the error, at most
_SOLVED_ACROSS_JUMPS = 0.5  # the same, if draws jump in x and leave it only nearly solvable
_OUTGROWN = 20  # more draws are worth more than more steps
_ROUND_ENDS = 0.004  # the steps have done their part

_GAIN = 4  # by which a round should divide the residual; if not, the subsample grows by as much
_ON_A_STEP = 4  # times the allowance, within which the steps of a mean of jumps may leave a round
_SLOW_ROUNDS = 4  # without that gain, after which the sample's problem may have no solution
_IDLE_ROUNDS = 8  # without any gain, after which the search ends


class Review(NamedTuple):
    """What a check says of the run."""

    halt: Any  # a `Status`, once more steps would be of no use; until then `RUNNING`
    levelled: Any  # whether the steps can do no better, so that a near miss should pass
    gives_up: Any  # whether the next phase should take over
    ready: Any = True  # whether the sample is as large as it is meant to be
    standard_errors: Any = 0.0  # how many of its own a row's residual may be

    def passes(self, seen: Assessment, stuck: Any = False) -> Any:
        """Whether every row is within its allowance, which is larger if no more can be done."""
        excess = seen.excess(self.standard_errors)
        at_best = self.levelled | (self.halt != RUNNING) | stuck
        return (excess <= 1) | (at_best & (excess <= LENIENCE))


def checked(plan: Plan, state: _S, shown: Callable[[Measured], Measured] = lambda own: own) -> _S:
    """With the stopping test's view of x, on the sample at its new size, as that is `shown`."""
    problem, batch = state.with_ramps(plan.problem), None
    if (sample := state.sample) is not None:
        growth = sample.size - sample.batch.size
        batch = when(growth > 0, lambda _: plan.compute(_drawn, problem, sample), sample.batch)
        state = state._replace(
            sample=sample._replace(batch=batch),
            has_grown=growth > 0,
            samples=state.samples + Count.of(growth).times(GROUPS),
        )
    least = negligible(state.x, largest(state.start)) + state.least
    measured = shown(plan.compute(measure, problem, state.x, batch, least))
    return state._replace(
        seen=plan.compute(judge, problem.without_operator, state.x, state.warm, measured),
        calls=state.calls + 1,
        evaluations=state.evaluations + Oracle(problem, batch).evaluations(1),
    )


def _drawn(problem: Staged, sample: Sample) -> Batch:
    return draw_batch(problem, sample.seed, sample.size, GROUPS)


def reviewed(plan: Plan, state: _S) -> tuple[_S, Review]:
    """The state that is ready for another round, and what the check says."""
    if state.sample is not None:
        return _with_noise(plan, state)
    xp, goal, hands_over = xp_of(state.x), plan.goal, gives_up(plan, state)
    enough = xp.maximum(state.seen.rounding.min(0), goal.tol / len(state.x) ** 0.5) / 2
    halt = first_of((~hands_over & ~goal.exhaustive, state.halt))
    return state._replace(enough=enough, turns=0, due=False), Review(
        halt, state.levelled, hands_over
    )


def _with_noise(plan: Plan, old: _S) -> tuple[_S, Review]:
    xp, problem, seen = xp_of(old.x), plan.problem, old.seen
    errors = _SOLVED_ACROSS_JUMPS if problem.may_jump else _SOLVED
    excess, rounding = seen.excess(errors), seen.rounding.min(0)

    # A slow round that went well on the subsample was misled by it. Otherwise it is stuck.
    is_same = ~old.has_grown & (old.turns > 0)
    slow = is_same & (excess > old.excess / _GAIN)
    claimed = (abs(old.residual) / (rounding + errors * seen.errors)).max()
    misled = slow & (problem.may_jump | ~(claimed > excess / 2))
    stuck = is_same & old.levelled & ~misled
    better = ~slow | (seen.size < 0.9 * old.record)
    hands_over = stuck & (excess > LENIENCE) & gives_up(plan, old)
    state = old._replace(
        enough=rounding + _ROUND_ENDS * seen.errors,
        boost=xp.where(misled, xp.minimum(_GAIN * old.boost, 2.0**30), old.boost),
        excess=excess,
        record=xp.where(better, seen.size, old.record),
        slow=xp.where(old.has_grown, 0, old.slow + slow.astype("int32")),
        idle=xp.where(better, 0, old.idle + 1),
        best=xp.where(hands_over, old.best, old.x),
        **dict(turns=0, mark=xp.inf, calls_since_mark=0),
    )
    levelled = (stuck & (not problem.may_jump)) | (state.slow >= _SLOW_ROUNDS)
    if problem.may_jump or problem.margins is not None:
        levelled |= slow & (excess <= _ON_A_STEP)
    state, halt, ready = _grown(plan, state, errors, levelled)
    return state, Review(halt, levelled, hands_over, ready, errors)


def _grown(plan: Plan, state: _S, errors: float, levelled: Any) -> tuple[_S, Any, Any]:
    """With the next size of the sample; any halt; and whether the sample is the final one."""
    xp, problem, goal = xp_of(state.x), plan.problem, plan.goal
    seen, size = state.seen, state.sample.size
    wanted = sample_size.wanted(problem, goal, size, seen)
    outgrown = state.excess <= _OUTGROWN / errors
    larger = xp.where(outgrown, sample_size.next_rung(problem, size, wanted), size)
    solved = (state.excess <= 1) | (levelled & (state.excess <= LENIENCE))
    finished = solved & (wanted <= size)
    rounded = (goal.tol > 0) & (seen.unavoidable >= xp.maximum(goal.tol, seen.noise))
    halt = first_of(
        (finished & (size >= goal.budget.parts(GROUPS)) & ~rounded, Status.MAX_SAMPLES),
        (finished, Status.PRECISION_LIMIT),
        (state.idle >= _IDLE_ROUNDS, Status.STALLED),
    )
    # Until the operator stands out from the noise, its direction is not worth following.
    waits = (state.steps == 0) & (seen.size <= seen.noise) & (larger > size)
    usual = size >= min(sample_size.usual_samples(problem), sample_size.USUAL) // GROUPS
    state = state._replace(sample=state.sample._replace(size=larger), due=waits)
    return state, halt, finished & (usual | ~goal.automatic)
