"""A method of the user's choice, in place of the phases.

It keeps its own steps and draws. Now and then its point is checked on other draws, about a
thirtieth as many.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsvi._core.counts import Count
from jaxsvi._core.status import RUNNING, Status
from jaxsvi._numerics.autodiff import cast_like, choose, first_of, xp_of
from jaxsvi._numerics.loops import iterate, when
from jaxsvi.drivers.solve.progress import Progress
from jaxsvi.methods.base import batch_size, like_start
from jaxsvi.methods.phased import sample_size
from jaxsvi.methods.phased.sample import Review
from jaxsvi.methods.phased.state import Goal, Plan
from jaxsvi.methods.state import Iterate
from jaxsvi.methods.step import Step, account, on_batch
from jaxsvi.oracle.assessment import GROUPS, LENIENCE, RESOLUTION, STANDARD_ERRORS
from jaxsvi.oracle.words import derive, seed_of

_SPACING = 8  # a check is due when the steps have grown by one part in this many
_PATIENCE = 50  # steps with no gain, or a quarter of them all, after which it has levelled
_ACCURACY = 1e-2  # of one draw's standard deviation: the residual to reach if no tol is given


def take_steps(plan: Plan, state: Progress) -> Progress:
    """Until a check is due. They are many and cheap, so their loop is always compiled."""
    return when(~state.due, functools.partial(plan.compute, _until_due, plan), state)


def _until_due(plan: Plan, state: Progress) -> Progress:
    now = Iterate(state.x, state.step_size, state.memory)
    first = cast_like(plan.method._begin(plan.problem, state.x), now)
    state = state._replace(**choose(state.has_retraced & (state.age == 0), first, now)._asdict())
    return iterate(lambda now: ~now.due, functools.partial(_step, plan), state)


def _step(plan: Plan, state: Progress) -> Progress:
    """One that is not finite, or that the budget does not cover, is not taken."""
    now = Iterate(state.x, state.step_size, state.memory)
    seed, size = derive(seed_of(plan.words), state.steps), batch_size(plan.method, state.age)
    step = Step(on_batch(plan.problem, seed, size), state.age, seed, size, state.warm)
    new = like_start(plan.method.update(now, step), now)
    (spent, warm), is_over = account(step), False
    taken = state._replace(
        **new._asdict(),
        warm=warm,
        own_samples=state.own_samples + spent.samples,
        samples=state.samples + spent.samples,
        evaluations=state.evaluations + spent.evaluations,
        undefined_at=jnp.where(spent.finite, state.undefined_at, state.steps),
    )
    if state.sample is not None:
        of_checks = Count.of(state.sample.size).times(GROUPS)
        is_over = (plan.goal.budget - of_checks - taken.own_samples).high < 0
    finite = jnp.isfinite(new.x).all() & ~jnp.isnan(new.step_size).any()
    halt, steps = (
        first_of((~finite, Status.NOT_FINITE), (is_over, Status.MAX_SAMPLES)),
        state.steps + 1,
    )
    due = (halt != RUNNING) | (steps >= jnp.minimum(state.next_check, plan.goal.max_steps))
    state = choose(halt == RUNNING, taken, state)
    return state._replace(steps=steps, age=state.age + 1, halt=halt, due=due)


def reviewed(plan: Plan, state: Progress) -> tuple[Progress, Review]:
    """The state that is ready for another round, and what the check says."""
    xp, seen, k, errors = xp_of(state.x), state.seen, state.steps, 0.0
    if state.sample is not None:
        draws = GROUPS * state.sample.size.astype(state.x.dtype)
        errors = _ACCURACY * xp.sqrt(draws) - STANDARD_ERRORS
        size = _next_size(plan.goal, state, errors)
        state = state._replace(sample=state.sample._replace(size=size))
    measures = xp.stack([seen.size, seen.excess(STANDARD_ERRORS)])
    better = (measures < 0.9 * state.records) | (state.age == 0)
    records_at = xp.where(better.any(), k, state.records_at)
    levelled = k - records_at >= xp.maximum(_PATIENCE, k // 4)
    levelled &= (seen.size <= LENIENCE * seen.floor) & (seen.noise <= seen.floor)
    halt = first_of((levelled & ~plan.goal.exhaustive, Status.PRECISION_LIMIT), (True, state.halt))
    state = state._replace(
        # A first-order method cannot bring a coordinate far below the sizes that it has had.
        least=xp.maximum(state.least, RESOLUTION * xp.minimum(abs(state.x), 1)),
        next_check=k + xp.maximum(k // _SPACING, 1),
        records=xp.where(better, measures, state.records),
        records_at=records_at,
        due=False,
    )
    return state, Review(halt, levelled, gives_up=False, standard_errors=errors)


def _next_size(goal: Goal, state: Progress, errors: Any) -> Any:
    """More draws, if only the check's own sampling error may keep the point from passing."""
    xp, seen, size = xp_of(state.x), state.seen, state.sample.size
    by_tol = sample_size.needed(size, seen, (goal.tol - seen.unavoidable) / 2)
    needed = xp.where(goal.automatic, sample_size.USUAL // GROUPS, by_tol)
    may_pass = xp.where(
        goal.automatic,
        seen.excess(errors + 2 * STANDARD_ERRORS) <= 1,
        (seen.size - seen.noise <= goal.tol) & ~goal.exhaustive,
    )
    wanted = xp.where(may_pass, xp.minimum(needed, 4 * xp.minimum(size, 2**28)), 0)
    wanted = xp.maximum(wanted, state.own_samples.parts(GROUPS) // 32)
    most = (goal.budget - state.own_samples).parts(GROUPS)
    return xp.maximum(size, xp.minimum(wanted, size + (most - size) // 2))


def sample_size_of(state: Progress) -> Any:
    """The size of a group of the sample that the answer rests on."""
    if state.sample is None:
        return np.int32(0)
    if state.own_samples is None:
        return state.sample.batch.size
    own = state.own_samples.parts(GROUPS).clip(max=sample_size.USUAL // GROUPS)
    return own.clip(state.sample.size)
