"""When `solve` stops, and with which status."""

from typing import Any, NamedTuple

import numpy as np

from jaxsvi._core.status import RUNNING, Status
from jaxsvi._numerics.autodiff import first_of, norm, xp_of
from jaxsvi.drivers.solve.continuation import Ramps
from jaxsvi.drivers.solve.progress import Progress
from jaxsvi.methods.phased.sample import Review
from jaxsvi.methods.phased.state import Plan
from jaxsvi.methods.phased.steps import afresh
from jaxsvi.oracle.assessment import LENIENCE

_RECENT = 30  # steps within which a value that was not finite is blamed for a failure
_BACK = 1 / 64  # of the way to the start: short enough to show the slope, and far above rounding
_FIRM = 1 / 16  # of that: how much the residual must rise there, and how near the steps must return


class Verdict(NamedTuple):
    status: Any  # `RUNNING` until there is one
    is_in_doubt: Any  # whether the point passes, but so far out that any point might


def judged(plan: Plan, state: Progress, review: Review, ramps: Ramps) -> tuple[Progress, Verdict]:
    """The verdict after a check."""
    xp, goal, seen, state = xp_of(state.x), plan.goal, state.seen, _with_firmness(state)
    moves_on = ramps.are_solved | ramps.lead_nowhere
    is_final, passes = xp.logical_not(ramps.are_provisional | moves_on), review.passes(seen)
    halt = first_of((moves_on, RUNNING), (True, review.halt))
    halted, out_of_steps = halt != RUNNING, state.steps >= goal.max_steps

    may_run_off = ~(_has_returned(state) | ramps.have_narrowed)
    too_far = may_run_off & _excused_by_distance(state)
    too_far |= xp.logical_not(ramps.have_narrowed) & _drowned_by_others(state)
    is_settled = review.ready | (review.halt != RUNNING)
    is_in_doubt = passes & too_far & is_settled & ~state.has_retraced & ~out_of_steps
    ran_off = too_far & (halted | passes & (out_of_steps | ~is_final & is_settled))
    ran_off |= halted & ~passes & may_run_off & _outgrew_start(seen.terms, state)
    ran_off |= _fades_away(state)

    by_rows = passes & review.ready & ~too_far & ~ran_off
    within = is_final & xp.where(goal.automatic, by_rows, seen.bound <= goal.tol) & seen.finite
    # Asking as much of ‖r‖ makes the stop independent of F's units.
    enough = goal.automatic | ((seen.size + seen.noise <= goal.tol) & review.ready & (goal.tol > 0))
    at_rounding = (seen.size <= LENIENCE * seen.floor) & (seen.noise <= seen.floor)
    out_of_digits = (goal.tol > 0) & passes & ~too_far & at_rounding & is_final & review.ready
    out_of_digits &= review.levelled | (goal.tol < seen.unavoidable)
    stalled = halt == Status.STALLED
    undefined = (state.undefined_at >= 0) & (state.steps - state.undefined_at <= _RECENT)

    status = first_of(
        (state.is_empty, Status.EMPTY_SET),
        (~seen.finite, Status.NOT_FINITE),
        (within & enough, Status.CONVERGED),
        (ran_off & ~goal.exhaustive, Status.DIVERGED),
        (out_of_digits | (stalled & at_rounding), Status.PRECISION_LIMIT),
        ((stalled | out_of_steps) & undefined, Status.NOT_FINITE),
        (halted, halt),
        (out_of_steps, Status.MAX_STEPS),
    )
    status = first_of(((status != RUNNING) & within, Status.CONVERGED), (True, status))
    return state, Verdict(status, is_in_doubt & (status != Status.CONVERGED) & ~goal.exhaustive)


def retraced(state: Progress) -> Progress:
    """Set out again from a little nearer to the start.

    Far enough out, every row of a problem with no solution passes. But the same growth is seen
    where the start's terms were merely tiny. Only a true root draws the steps back to itself.
    """
    x = state.x + _BACK * (state.opening - state.x)
    return afresh(state, x)._replace(best=x, suspect=state.x, has_retraced=True, due=True)


def _with_firmness(state: Progress) -> Progress:
    """A return proves nothing, unless the step back has raised some residual far above rounding."""
    xp, seen = xp_of(state.x), state.seen
    is_firm = (abs(seen.residual[0]) > _FIRM * _BACK * seen.terms).any()
    return state._replace(suspect=xp.where((state.age == 0) & ~is_firm, np.inf, state.suspect))


def _has_returned(state: Progress) -> Any:
    way = abs(state.suspect - state.opening)
    has_grown = _eps(state) ** 0.5 * state.seen.terms > state.opening_terms
    counts = has_grown & (way > _eps(state) ** 0.5 * way.max())
    is_back = abs(state.x - state.suspect) <= _FIRM * _BACK * way
    return state.has_retraced & counts.any() & (is_back | ~counts).all()


def _excused_by_distance(state: Progress) -> Any:
    """Whether x has gone so far that the rounding there would hide the residual of the start.

    Each row counts by its move.
    """
    xp, seen, eps, before = xp_of(state.x), state.seen, _eps(state), state.opening_terms
    moved = xp.where(before > 0, abs(state.x - state.opening), 0)
    moved /= xp.where((length := norm(moved)) > 0, length, 1)
    hidden = xp.minimum(abs(seen.residual[0]), LENIENCE * seen.rounding[0]) + eps * seen.terms
    return xp.where(moved > 0, moved * (hidden - eps**0.25 * before), 0).sum() > 0


def _drowned_by_others(state: Progress) -> Any:
    """The same for rows that stayed near, and whose rounding is that of others which ran off.

    Multipliers that grow without end, and cancel, do this to the rows of the costs.
    """
    seen, moved = state.seen, abs(state.x - state.opening)
    stayed = (moved < _eps(state) ** 0.5 * moved.max()) & (state.opening_terms > 0)
    sign_unknown = abs(seen.mean) <= LENIENCE * seen.rounding[0]
    return _outgrew_start(xp_of(moved).where(stayed & sign_unknown, seen.terms, 0), state)


def _outgrew_start(terms: Any, state: Progress) -> Any:
    """Whether the rounding of these terms would leave few digits of all those at the start."""
    return _eps(state) ** 0.75 * terms.max() > state.opening_terms.max()


def _fades_away(state: Progress) -> Any:
    """Whether a row is about to underflow as x moves out, as exp(−x) does, which is no root."""
    seen, limits = state.seen, np.finfo(state.x.dtype)
    fading = abs(seen.residual[0]) > LENIENCE * seen.rounding[0]
    fading &= seen.terms < limits.tiny / limits.eps**2
    fading &= state.opening_terms > seen.terms / limits.eps
    return (fading & (abs(state.x) > abs(state.opening))).any()


def _eps(state: Progress) -> float:
    return float(np.finfo(state.x.dtype).eps)
