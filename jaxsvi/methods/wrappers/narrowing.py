"""Jumps, for a method that needs slopes: it works on ramps, as wide as `oracle.bandwidth` says.

Where the mean operator itself jumps, the ramps are narrowed each time that their problem is solved.
The solutions x(h) then lie nearly on a line in the width h. That line gives each stage its start,
and at h = 0 the point at which zero lies in the jump.

Most comparisons that no draw reaches only choose between pieces that meet. So it has three tries:

    1. Ramps for the comparisons that a draw reaches, while that gains.
    2. Narrowing ramps for all, while that gains.
    3. No narrowing ramps, to the end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsvi._core.counts import Count
from jaxsvi._core.status import RUNNING, Status
from jaxsvi._numerics.autodiff import cast_like, choose, overall_size
from jaxsvi.methods.state import Iterate
from jaxsvi.methods.step import Step
from jaxsvi.methods.wrappers.checked import Checked, Report
from jaxsvi.oracle import bandwidth
from jaxsvi.oracle.assessment import GROUPS, RESOLUTION, Assessment
from jaxsvi.oracle.staging import Staged

_RANDOM, _ALL, _NONE = range(3)  # the tries
_RATIO = 8.0  # of one stage's width to the next
_LAST_RATIO = 4.0  # by which all narrow in the last stage, so that their line is straight
_PATIENCE = 25  # checks without a gain of a tenth, after which a try is given up


class _Memory(NamedTuple):
    inner: Any
    report: Report
    widths: Any
    slope_widths: Any
    narrowed: jax.Array  # by entry, whether its ramp is one that narrows
    width: jax.Array  # h of those; 0 before it is measured
    attempt: jax.Array
    last_stage: Any
    start: jax.Array
    previous: jax.Array  # the last stage's solution; NaN in the first
    extent: jax.Array  # each coordinate's largest size at the start or at a stage's solution
    record: Any  # the least ‖r‖ of this stage
    idle: Any


class Narrowing(Checked):
    """`inner`, itself `Checked`, on a relaxed problem."""

    def _begin(self, staged: Staged, x: jax.Array) -> Iterate:
        first, widths, zero = self.inner._begin(staged, x), staged.widths, jnp.int32(0)
        none, report = jnp.zeros_like(widths[0]), Report(due=True, halt=jnp.int32(RUNNING))  # type: ignore[misc]
        memory = _Memory(
            first.memory, report, widths, widths, narrowed=none > 0, width=none, attempt=zero,
            last_stage=False, start=x, previous=x * jnp.nan, extent=jnp.abs(x), record=jnp.inf,
            idle=zero,
        )  # fmt: skip
        return first._replace(memory=memory)

    def advance(self, now: Iterate, step: Step) -> Iterate:
        with step._changed(_staged=self.problem(step._staged, now)):
            new = self.inner.advance(self._inner(now), step)
        report = self.inner.report(new)
        return cast_like(
            new._replace(memory=now.memory._replace(inner=new.memory, report=report)), now
        )

    def assess(self, now: Iterate, step: Step) -> tuple[Iterate, Assessment]:
        staged: Any = step._staged
        old, x = now.memory, now.x
        extent = jnp.maximum(old.extent, jnp.abs(x))
        seen = bandwidth.survey(staged.margins, x, self.goal.seed)
        first, last = bandwidth.extremes(staged.margins, seen, x, _sizes(x, extent, old))
        step._count(2 * len(seen.margins))  # the survey's probes, and then their terms
        old = self._with_widths(staged, now, seen, jnp.where(old.width > 0, old.width, first))
        now = now._replace(memory=old)
        with step._changed(_staged=self.problem(staged, now)):
            inner, judged = self.inner.assess(self._inner(now), step)
        return cast_like(self._planned(staged, now.memory, inner, judged, last), now), judged

    def _with_widths(
        self, staged: Any, now: Iterate, seen: bandwidth.Survey, width: Any
    ) -> _Memory:
        old, margins = now.memory, staged.margins
        random = bandwidth.by_entry(margins, margins.random)
        atomic = seen.atomic if staged.noisy else jnp.ones_like(random)
        narrowed = jnp.where(old.attempt == _RANDOM, atomic & random, old.attempt == _ALL)
        values = slopes = bandwidth.at_atoms(margins, jnp.where(narrowed, width, 0))
        if staged.noisy and any(margins.random):
            whole, part = self.inner.next_sizes(staged, self._inner(now))
            dense = random & ~narrowed
            values = choose(
                dense & ~atomic,
                bandwidth.kernels(seen, GROUPS * whole.astype(width.dtype), 1 / 2)[0],
                values,
            )
            slopes = choose(
                dense, bandwidth.kernels(seen, GROUPS * part.astype(width.dtype), 1 / 2)[1], slopes
            )
        return old._replace(
            widths=values,
            slope_widths=slopes,
            narrowed=narrowed,
            width=jnp.where(narrowed, width, 0),
        )

    def _planned(
        self, staged: Staged, old: _Memory, inner: Iterate, seen: Assessment, last: Any
    ) -> Iterate:
        """Go on with this stage, begin the next, or give up this try."""
        report, x = self.inner.report(inner), inner.x
        gained = seen.size < 0.9 * old.record
        idle = jnp.where(gained, 0, old.idle + 1)
        halted = report.halt != RUNNING
        stuck = halted | (idle >= _PATIENCE)
        passes = seen.finite & report.passes(seen, stuck)
        provisional = old.narrowed.any() & ~old.last_stage
        next_stage = provisional & passes & (report.ready | halted)
        runs_off = report.halt == Status.DIVERGED
        next_try = (
            stuck & (old.narrowed.any() & runs_off | ~passes & ~runs_off) & (old.attempt < _NONE)
        )

        last_stage = (~old.narrowed | (old.width <= 2 * _LAST_RATIO * last)).all()
        floor = jnp.minimum(old.width, _LAST_RATIO * last)
        width = jnp.where(
            last_stage, old.width / _LAST_RATIO, jnp.maximum(old.width / _RATIO, floor)
        )
        ahead = x + jnp.nan_to_num(x - old.previous) / _RATIO
        here = old._replace(record=jnp.where(gained, seen.size, old.record), idle=idle)
        afresh = here._replace(record=jnp.inf, idle=0)
        extent = jnp.maximum(old.extent, jnp.abs(x))
        narrower = afresh._replace(width=width, last_stage=last_stage, previous=x, extent=extent)
        again = afresh._replace(
            width=0 * width, last_stage=False, previous=x * jnp.nan, attempt=old.attempt + 1
        )
        new = choose(next_try, again, choose(next_stage, narrower, here))

        moves = next_stage | next_try
        point = jnp.where(next_try, jnp.where(old.narrowed.any(), old.start, x), ahead)
        moved = self.inner.moved(staged, inner, staged.project(point, staged.warm_start(point))[0])
        inner = choose(moves, cast_like(moved, inner), inner)
        report = choose(moves, Report(True, RUNNING, ready=False, may_step=False), report)
        report = report._replace(
            provisional=provisional | moves, steepened=~jnp.isnan(old.previous[0])
        )
        return inner._replace(memory=new._replace(inner=inner.memory, report=report))

    def _inner(self, now: Iterate) -> Iterate:
        return now._replace(memory=now.memory.inner)

    def report(self, now: Iterate) -> Report:
        return now.memory.report

    def sample_size(self, now: Iterate) -> Any:
        return self.inner.sample_size(self._inner(now))

    def problem(self, staged: Staged, now: Iterate) -> Staged:
        return staged._replace(widths=now.memory.widths, slope_widths=now.memory.slope_widths)

    def to_limit(self, now: Iterate) -> jax.Array:
        change = jnp.nan_to_num(now.x - now.memory.previous) / (_LAST_RATIO - 1)
        return jnp.where(now.memory.last_stage, change, 0)

    def resumed(self, now: Iterate, stored: Iterate, size: Any, samples: Count) -> Iterate:
        inner = self.inner.resumed(self._inner(now), stored, size, samples)
        return inner._replace(memory=now.memory._replace(inner=inner.memory))


def _sizes(x: jax.Array, extent: jax.Array, memory: _Memory) -> jax.Array:
    """What the coordinates count as. One that starts at a kink at 0 has no size of its own yet."""
    own = (extent > 0) & memory.narrowed.any()
    return jnp.maximum(jnp.abs(x), RESOLUTION * jnp.where(own, extent, overall_size(extent)))
