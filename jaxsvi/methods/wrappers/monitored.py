"""Any method, as `solve` runs it: checked now and then, on draws of its own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsvi._core.counts import Count
from jaxsvi._core.status import RUNNING, Status
from jaxsvi._core.struct import filled
from jaxsvi._numerics.autodiff import cast_like, choose, largest
from jaxsvi.methods.base import like_start
from jaxsvi.methods.state import Iterate
from jaxsvi.methods.step import Step
from jaxsvi.methods.wrappers import sample_size
from jaxsvi.methods.wrappers.checked import (
    Checked,
    Report,
    Sample,
    first_of,
    has_diverged,
    negligible,
)
from jaxsvi.oracle.assessment import GROUPS, LENIENCE, RESOLUTION, STANDARD_ERRORS, Assessment
from jaxsvi.oracle.staging import Staged

_SPACING = 8  # a check is due when the steps have grown by one part in this many
_PATIENCE = 50  # steps with no gain, or a quarter of them all, after which it has levelled
_ACCURACY = 1e-2  # of one draw's standard deviation: the residual to reach if no tol is given


class _Memory(NamedTuple):
    inner: Any
    sample: Sample | None
    report: Report
    start: jax.Array  # its largest entry, in size
    extent: jax.Array  # each coordinate's largest size at a check
    samples: Count  # the inner method's own
    next_check: jax.Array
    record: jax.Array  # the least ‖r‖, and the least excess
    record_at: jax.Array  # the step at which either fell


class Monitored(Checked):
    """`inner` with its own steps and draws. The checks take about a thirtieth as many draws."""

    @property
    def batch(self) -> Any:
        return getattr(self.inner, "batch", 1)

    def _begin(self, staged: Staged, x: jax.Array) -> Iterate:
        first, zero, sample = self.inner._begin(staged, x), jnp.int32(0), None
        if staged.noisy:
            size = jnp.clip(self.goal.budget.parts(GROUPS) // 16, 1, self.goal.first_size)
            sample = Sample.undrawn(staged, self.goal.seed, size)
        report, record = Report(due=True, halt=jnp.int32(RUNNING)), jnp.full(2, jnp.inf)
        counts = Count(zero, zero), zero, record, zero
        return first._replace(
            memory=_Memory(first.memory, sample, report, largest(x), jnp.abs(x), *counts)
        )

    def advance(self, now: Iterate, step: Step) -> Iterate:
        """A step. One that is not finite, or that the budget does not cover, is not taken."""
        old, before = now.memory, step._ledger
        inner = now._replace(memory=old.inner)
        new = like_start(self.inner.update(inner, step), inner)
        samples, over = old.samples + step._close().samples, False
        if old.sample is not None:
            over = (self.goal.budget - Count.of(old.sample.size).times(GROUPS) - samples).high < 0
        finite = jnp.isfinite(new.x).all() & ~jnp.isnan(new.step_size).any()
        halt = first_of((~finite, Status.NOT_FINITE), (over, Status.MAX_SAMPLES))
        taken = halt == RUNNING
        step._settle(choose(taken, cast_like(step._close(), before), before))
        new, samples = choose(taken, (new, samples), (inner, old.samples))
        report = old.report._replace(due=~taken | (step.k + 1 >= old.next_check), halt=halt)
        return new._replace(memory=old._replace(inner=new.memory, samples=samples, report=report))

    def assess(self, now: Iterate, step: Step) -> tuple[Iterate, Assessment]:
        old, sample, errors = now.memory, now.memory.sample, jnp.zeros((), now.x.dtype)
        # A first-order method cannot bring a coordinate far below the sizes that it has had.
        extent = jnp.maximum(old.extent, jnp.abs(now.x))
        least = negligible(now.x, old.start) + RESOLUTION * jnp.minimum(extent, 1)
        if sample is None:
            seen = step._assess(now.x, None, least)
        else:
            sample = sample.drawn(step._staged)
            seen = step._assess(now.x, sample.batch, least, new=old.sample.growth)
            draws = GROUPS * sample.size.astype(now.x.dtype)
            errors = _ACCURACY * jnp.sqrt(draws) - STANDARD_ERRORS
            sample = sample._replace(size=self._next_size(sample.size, old.samples, seen, errors))
        measures = jnp.stack([seen.size, seen.excess(STANDARD_ERRORS)])
        better = measures < 0.9 * old.record
        record_at = jnp.where(better.any(), step.k, old.record_at)
        levelled = step.k - record_at >= jnp.maximum(_PATIENCE, step.k // 4)
        levelled &= (seen.size <= LENIENCE * seen.floor) & (seen.noise <= seen.floor)
        halt = first_of(
            (has_diverged(now.x, old.start), Status.DIVERGED),
            (levelled & ~self.goal.exhaustive, Status.PRECISION_LIMIT),
            (True, old.report.halt),
        )
        new = old._replace(
            sample=sample,
            report=Report(False, halt, levelled, standard_errors=errors),
            extent=extent,
            next_check=step.k + jnp.maximum(step.k // _SPACING, 1),
            record=jnp.where(better, measures, old.record),
            record_at=record_at,
        )
        return now._replace(memory=new), seen

    def _next_size(self, size: Any, samples: Count, seen: Assessment, errors: Any) -> jax.Array:
        """More draws, if only the check's own sampling error may keep the point from passing."""
        goal, most = self.goal, (self.goal.budget - samples).parts(GROUPS)
        by_tol = sample_size.needed(size, seen, (goal.tol - seen.unavoidable) / 2)
        needed = jnp.where(goal.automatic, sample_size.USUAL // GROUPS, by_tol)
        may_pass = jnp.where(
            goal.automatic,
            seen.excess(errors + 2 * STANDARD_ERRORS) <= 1,
            (seen.size - seen.noise <= goal.tol) & ~goal.exhaustive,
        )
        wanted = jnp.where(may_pass, jnp.minimum(needed, 4 * jnp.minimum(size, 2**28)), 0)
        wanted = jnp.maximum(wanted, samples.parts(GROUPS) // 32)
        return jnp.maximum(size, jnp.minimum(wanted, size + (most - size) // 2))

    def report(self, now: Iterate) -> Report:
        return now.memory.report

    def sample_size(self, now: Iterate) -> Any:
        if now.memory.sample is None:
            return jnp.int32(0)
        own = jnp.minimum(now.memory.samples.parts(GROUPS), sample_size.USUAL // GROUPS)
        return jnp.maximum(now.memory.sample.size, own)

    def resumed(self, now: Iterate, stored: Iterate, size: Any, samples: Count) -> Iterate:
        memory, fresh = now.memory, (now.step_size, now.memory.inner)
        leaves = [stored.step_size, *stored.memory][: len(jax.tree.leaves(fresh))]
        step_size, inner = filled(fresh, leaves) or fresh
        if memory.sample is not None:
            memory = memory._replace(sample=memory.sample._replace(size=size))
        return Iterate(stored.x, step_size, memory._replace(inner=inner, samples=samples))
