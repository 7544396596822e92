"""Ramps in place of jumps, for steps that need slopes. `oracle.bandwidth` says how wide they are.

Where the mean operator itself jumps, the ramps are narrowed each time that their problem is solved.
The solutions x(h) then lie nearly on a line in the width h. That line gives each stage its start,
and at h = 0 the point at which zero lies in the jump.

Most comparisons that no draw reaches only choose between pieces that meet. So a run has three
attempts:

    1. Ramps for the comparisons that a draw reaches, while that gains.
    2. Narrowing ramps for all, while that gains.
    3. No narrowing ramps, to the end.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsvi._core.counts import Count
from jaxsvi._core.status import RUNNING, Status
from jaxsvi._numerics.autodiff import choose, overall_size, xp_of
from jaxsvi.drivers.solve.progress import Progress
from jaxsvi.methods.phased import sample_size
from jaxsvi.methods.phased.sample import Review
from jaxsvi.methods.phased.state import Plan
from jaxsvi.methods.phased.steps import afresh
from jaxsvi.oracle import bandwidth
from jaxsvi.oracle.assessment import GROUPS, RESOLUTION

_RANDOM, _ALL, _NONE = range(3)  # the attempts
_RATIO = 8.0  # of one stage's width to the next
_LAST_RATIO = 4.0  # by which all narrow in the last stage, so that their line is straight
_PATIENCE = 25  # checks without a gain of a tenth, after which an attempt is given up


class Ramps(NamedTuple):
    """What a check says of them."""

    are_provisional: Any = False  # whether they must still narrow, so that a pass proves nothing
    are_solved: Any = False  # whether it is time to narrow them
    lead_nowhere: Any = False  # whether it is time for the next attempt
    are_steep: Any = False  # whether one stands for a jump of the mean operator itself
    have_narrowed: Any = False  # which makes the operator's terms grow, though x stays near


def with_widths(plan: Plan, state: Progress) -> Progress:
    """With ramps that suit x and the size of the sample, from a survey of the margins there."""
    probes = bandwidth.probe_count(plan.problem.margins)  # type: ignore[arg-type]
    evaluations = state.evaluations + Count.of(2 * probes)  # for their values, and their terms
    return state._replace(evaluations=evaluations, **plan.compute(_surveyed, plan, state))


def _surveyed(plan: Plan, state: Progress) -> dict[str, Any]:
    problem: Any = plan.problem
    margins = problem.margins
    x = jnp.where(state.age == 0, problem.project(state.x, state.warm)[0], state.x)
    seen = bandwidth.survey(margins, x, plan.seed)
    first, last = bandwidth.extremes(margins, seen, x, _sizes(x, state))
    random = bandwidth.by_entry(margins, margins.random)
    atomic = seen.atomic if problem.noisy else jnp.ones_like(random)
    narrowed = jnp.where(state.attempt == _RANDOM, atomic & random, state.attempt == _ALL)
    width = jnp.where(narrowed, jnp.where(state.width > 0, state.width, first), 0)
    values = slopes = bandwidth.at_atoms(margins, width)
    if problem.noisy and any(margins.random):
        whole, dense = state.sample.size, random & ~narrowed
        part = sample_size.subsample(problem, whole, state.boost)
        of_whole, of_part = (
            bandwidth.kernels(seen, GROUPS * size.astype(x.dtype), 1 / 2) for size in (whole, part)
        )
        values, slopes = (
            choose(dense & ~atomic, of_whole[0], values),
            choose(dense, of_part[1], slopes),
        )
    found = dict(narrowed=narrowed, width=width, last_width=last)
    return found | dict(x=x, widths=values, slope_widths=slopes)


def _sizes(x: Any, state: Progress) -> Any:
    """What the coordinates count as. One that starts at a kink at 0 has no size of its own yet."""
    extent = jnp.maximum(state.extent, abs(x))
    own = (extent > 0) & state.narrowed.any()
    return jnp.maximum(abs(x), RESOLUTION * jnp.where(own, extent, overall_size(extent)))


def reviewed(state: Progress, review: Review) -> tuple[Progress, Ramps]:
    """With this check in the stage's records."""
    if state.attempt is None:
        return state, Ramps()
    xp, seen, narrows = xp_of(state.x), state.seen, state.narrowed.any()
    gained = seen.size < 0.9 * state.stage_record
    record, idle = choose(gained, (seen.size, 0), (state.stage_record, state.stage_idle + 1))
    halted, runs_off = review.halt != RUNNING, review.halt == Status.DIVERGED
    stuck = halted | (idle >= _PATIENCE)
    passes, provisional = seen.finite & review.passes(seen, stuck), narrows & ~state.is_last_stage
    ramps = Ramps(
        are_provisional=provisional,
        are_solved=provisional & passes & (review.ready | halted),
        lead_nowhere=stuck & xp.where(runs_off, narrows, ~passes) & (state.attempt < _NONE),
        are_steep=state.widths.are_steep,
        have_narrowed=~xp.isnan(state.previous[0]),
    )
    return state._replace(stage_record=record, stage_idle=idle), ramps


def narrower(plan: Plan, state: Progress) -> Progress:
    """The next stage, from where the line of the solutions leads."""
    xp, x, width, last = xp_of(state.x), state.x, state.width, _LAST_RATIO * state.last_width
    is_last = (~state.narrowed | (width <= 2 * last)).all()
    following = xp.maximum(width / _RATIO, xp.minimum(width, last))
    return _new_stage(plan, state, x + xp.nan_to_num(x - state.previous) / _RATIO)._replace(
        width=xp.where(is_last, width / _LAST_RATIO, following),
        is_last_stage=is_last,
        previous=x,
        extent=xp.maximum(state.extent, abs(x)),
    )


def next_attempt(plan: Plan, state: Progress) -> Progress:
    """From the start, if it was narrowing ramps that led here."""
    x = xp_of(state.x).where(state.narrowed.any(), state.opening, state.x)
    return _new_stage(plan, state, x)._replace(
        width=0 * state.width, is_last_stage=False, previous=x * np.nan, attempt=state.attempt + 1
    )


def _new_stage(plan: Plan, state: Progress, x: Any) -> Progress:
    """Another operator, for which the phases begin again. The sample stays as it is."""
    state = afresh(state, x)._replace(phase=int(plan.first), start=x, best=x, due=True)
    if state.sample is not None:
        state = state._replace(boost=1.0, slow=0)
    return state._replace(stage_record=np.inf, stage_idle=0, has_retraced=False)


def to_limit(state: Progress) -> Any:
    """The move from the last ramps' solution to the one with no ramps."""
    xp = xp_of(state.x)
    change = xp.nan_to_num(state.last_finite - state.previous) / (_LAST_RATIO - 1)
    return xp.where(state.is_last_stage, change, 0)
