"""When `solve` stops, and with which status."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.status import RUNNING, Status
from jaxsvi._numerics.autodiff import in_any_member, norm
from jaxsvi.drivers.solve.task import Task
from jaxsvi.methods.wrappers.checked import AUTOMATIC, Report, first_of
from jaxsvi.oracle.assessment import LENIENCE, Assessment
from jaxsvi.oracle.exact import exact_mean

RUN_AGAIN = -2
"""In place of a `Status`: the run needs a branch that was not compiled."""

_RECENT = 30  # steps within which a value that was not finite is blamed for a failure
_BACK = 1 / 64  # of the way to the start: short enough to show the slope, and far above rounding
_FIRM = 1 / 16  # of its terms, the least that a row's slope times the move comes to at a clear root


class Opening(NamedTuple):
    """The start, and the size of the terms of each row there."""

    x: jax.Array
    terms: jax.Array


def verdict(task: Task, now: Any, seen: Assessment, opening: Opening, report: Report) -> jax.Array:
    """The status after a check, or `RUNNING`."""
    x, tol, automatic = now.iterate.x, task.tol, task.tol == AUTOMATIC
    halted, out_of_steps = report.halt != RUNNING, now.steps >= task.max_steps
    passes = report.passes(seen)
    too_far = _excused_by_distance(x, seen, opening) | _drowned_by_others(x, seen, opening)
    outgrown = _outgrew_start(seen.terms, opening)
    may_run_off = jnp.logical_not(report.steepened)
    in_doubt = may_run_off & ((passes | halted) & too_far | halted & outgrown)
    # Another pass over draws, or another copy of a solve, would take too long to compile.
    can_tell = all(task.staged.exact_means) and not task.staged.has_solves
    in_doubt &= can_tell
    if can_tell and task.depth > 0:
        held = functools.partial(_is_held, task, x, seen, opening)
        may_run_off &= ~(in_doubt & jax.lax.cond(in_any_member(in_doubt), held, lambda: False))
    too_far, outgrown = too_far & may_run_off, outgrown & may_run_off
    ran_off = (halted | (out_of_steps | report.provisional) & passes) & too_far
    ran_off |= (halted & ~passes & outgrown) | _fades_away(x, seen, opening)

    within = jnp.where(automatic, passes & report.ready & ~too_far & ~ran_off, seen.bound <= tol)
    within &= jnp.logical_not(report.provisional)
    # Asking as much of ‖r‖ makes the stop independent of F's units.
    enough = automatic | ((seen.size + seen.noise <= tol) & report.ready & (tol > 0))
    at_rounding = (seen.size <= LENIENCE * seen.floor) & (seen.noise <= seen.floor)
    out_of_digits = (
        (tol > 0) & passes & ~too_far & at_rounding & jnp.logical_not(report.provisional)
    )
    out_of_digits &= report.levelled | (tol < seen.unavoidable)
    stalled = report.halt == Status.STALLED
    undefined = (now.undefined_at >= 0) & (now.steps - now.undefined_at <= _RECENT)
    empty = jnp.isnan(x).any() & (now.steps == 0) & task.staged.feasible._is_empty(task.x0)

    status = first_of(
        (~seen.finite & empty, Status.EMPTY_SET),
        (~seen.finite, Status.NOT_FINITE),
        (within & enough, Status.CONVERGED),
        (ran_off & (tol != 0), Status.DIVERGED),
        ((out_of_digits & report.ready) | (stalled & at_rounding), Status.PRECISION_LIMIT),
        ((stalled | out_of_steps) & undefined, Status.NOT_FINITE),
        (halted, report.halt),
        (out_of_steps, Status.MAX_STEPS),
    )
    stopped_within = (status != RUNNING) & within & seen.finite
    skipped = now.skipped | (in_doubt & (task.depth == 0))
    return first_of((skipped, RUN_AGAIN), (stopped_within, Status.CONVERGED), (True, status))


def _excused_by_distance(x: jax.Array, seen: Assessment, opening: Opening) -> jax.Array:
    """Whether x has gone so far that the rounding there would hide the residual of the start.

    Far enough out, every row of a problem with no solution passes. Each counts by its move.
    """
    eps = jnp.finfo(x.dtype).eps
    moved = jnp.where(opening.terms > 0, jnp.abs(x - opening.x), 0)
    moved /= jnp.where(norm(moved) > 0, norm(moved), 1)
    hidden = jnp.minimum(jnp.abs(seen.residual[0]), LENIENCE * seen.rounding[0]) + eps * seen.terms
    hidden = jnp.where(moved > 0, hidden, 0)
    return moved @ hidden > eps**0.25 * (moved @ jnp.where(moved > 0, opening.terms, 0))


def _is_held(task: Task, x: jax.Array, seen: Assessment, opening: Opening) -> jax.Array:
    """Whether each row that has outgrown the start pushes back, if x is moved towards the start.

    Then x is a root, and the start's terms were merely small. Where there is no solution, some
    rows are level along the way out, which may bend. So each row must also push back when others
    move the opposite way: the bits of the indices give patterns in which every two differ.
    """
    mean: Any = exact_mean(task.staged, None)
    size, little, moved = task.staged.layout.size, jnp.finfo(x.dtype).eps ** 0.5, abs(x - opening.x)
    sign_unknown = jnp.abs(seen.mean) <= LENIENCE * seen.rounding[0]
    outgrown = (little * seen.terms > opening.terms) & (
        (moved > little * moved.max()) | sign_unknown
    )
    back = jnp.where(outgrown, _BACK * (opening.x - x), 0)[:size]
    moves = np.arange(size) >> np.arange((size - 1).bit_length() + 1)[:, None] & 1 == 0
    points = x[None, :size] + jnp.where(np.vstack([moves, ~moves]), back[None], 0)
    values = jnp.split(jax.lax.map(mean, points), 2)
    push = (
        np.where(moves, 1, -1).astype(x.dtype) * jnp.sign(back)[None] * (values[0] - values[1])
    ).min(0)
    firm = jnp.pad(push, (0, len(x) - size)) > _FIRM * _BACK * seen.terms
    return outgrown.any() & (firm | ~outgrown).all()


def _drowned_by_others(x: jax.Array, seen: Assessment, opening: Opening) -> jax.Array:
    """The same for rows that stayed near, and whose rounding is that of others which ran off.

    Multipliers that grow without end, and cancel, do this to the rows of the costs.
    """
    moved, eps = jnp.abs(x - opening.x), jnp.finfo(x.dtype).eps
    stayed = (moved < eps**0.5 * moved.max()) & (opening.terms > 0)
    sign_unknown = jnp.abs(seen.mean) <= LENIENCE * seen.rounding[0]
    return _outgrew_start(jnp.where(stayed & sign_unknown, seen.terms, 0), opening)


def _outgrew_start(terms: jax.Array, opening: Opening) -> jax.Array:
    """Whether the rounding of these terms would leave few digits of all those at the start."""
    return jnp.finfo(terms.dtype).eps ** 0.75 * terms.max() > opening.terms.max()


def _fades_away(x: jax.Array, seen: Assessment, opening: Opening) -> jax.Array:
    """Whether a row is about to underflow as x moves out, as exp(−x) does, which is no root."""
    limits, size = jnp.finfo(x.dtype), jnp.abs(seen.residual[0])
    fading = (size > LENIENCE * seen.rounding[0]) & (seen.terms < limits.tiny / limits.eps**2)
    fading &= opening.terms > seen.terms / limits.eps
    return (fading & (jnp.abs(x) > jnp.abs(opening.x))).any()
