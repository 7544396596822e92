"""Noise, for a method that solves a fixed operator: retrospective approximation.

One sample grows until it is as large as the goal asks, and throws no draw away. Each round passes
once over all of it, which gives its mean G and the stopping test. The inner method then works on

    y ↦ g(y) + G(x) − g(x),

where g is the mean over a small part of the sample. That moves x most of the way to the whole
sample's solution, at a fraction of the cost of a pass.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.counts import Count
from jaxsvi._core.status import RUNNING, Status
from jaxsvi._numerics.autodiff import cast_like, choose, largest
from jaxsvi.methods.state import Iterate
from jaxsvi.methods.step import Step
from jaxsvi.methods.wrappers import sample_size
from jaxsvi.methods.wrappers.checked import (
    AUTOMATIC,
    Checked,
    Goal,
    Report,
    Sample,
    first_of,
    has_diverged,
    negligible,
)
from jaxsvi.oracle.assessment import GROUPS, LENIENCE, Assessment
from jaxsvi.oracle.batch import batch_mean
from jaxsvi.oracle.staging import Staged

# The residual on the sample, in standard errors, at which:
_SOLVED = 0.25  # the sample's problem is solved. That adds 3% to the error, at most
_SOLVED_ACROSS_JUMPS = 0.5  # the same, if draws jump in x and leave it only nearly solvable
_OUTGROWN = 20  # more draws are worth more than more steps
_ROUND_ENDS = 0.004  # the inner method has done its part

_LONGEST_ROUND = 200  # steps
_GAIN = 4  # by which a round should divide the residual; if not, the subsample grows by as much
_ON_A_STEP = 4  # times the allowance, within which the steps of a mean of jumps may leave a round
_SLOW_ROUNDS = 4  # without that gain, after which the sample's problem may have no solution
_IDLE_ROUNDS = 8  # without any gain, after which the search ends


class _Memory(NamedTuple):
    inner: Any
    sample: Sample
    report: Report
    start: jax.Array  # its largest entry, in size
    shift: jax.Array  # G(x) − g(x)
    enough: jax.Array  # by row, the inner residual that ends the round
    boost: Any  # of the subsample
    steps: jax.Array  # in this round
    excess: Any  # at the last check
    record: Any  # the least ‖r‖ on this sample
    slow: jax.Array  # rounds on this sample without the due gain
    idle: jax.Array  # rounds since the last record


class GrowingSample(Checked):
    """`inner` on the mean of a growing sample. It also runs by itself, as any method does."""

    @classmethod
    def of(cls, inner: Any, staged: Staged) -> Self:
        """With the goal of a `solve` that is given no limits."""
        budget, seed = Count.of(sample_size.default_budget(staged)), np.zeros(2, np.uint32)
        return cls(inner, Goal(AUTOMATIC, budget, seed, sample_size.FIRST))

    def _to_depth(self, depth: int) -> Self:
        return self._replace(inner=self.inner._to_depth(depth))

    def _checked(self, staged: Staged, goal: Goal) -> Self:
        return self._replace(goal=goal)

    def _begin(self, staged: Staged, x: jax.Array) -> Iterate:
        first, zero, count = self.inner._begin(staged, x), jnp.zeros_like(x), jnp.int32(0)
        size = jnp.clip(self.goal.budget.parts(GROUPS), 1, self.goal.first_size)
        sample = Sample.undrawn(staged, jnp.asarray(self.goal.seed), size)
        report = Report(due=True, halt=jnp.int32(RUNNING))
        memory = _Memory(
            first.memory, sample, report, start=largest(x), shift=zero, enough=zero, boost=1.0,
            steps=count, excess=jnp.inf, record=jnp.inf, slow=count, idle=count,
        )  # fmt: skip
        return first._replace(memory=memory)

    def update(self, now: Iterate, step: Step) -> Iterate:
        sample = now.memory.sample
        sample = sample._replace(seed=jnp.where(step.k == 0, step.seed, sample.seed))
        now = now._replace(memory=now.memory._replace(sample=sample))

        def unless_halted(condition: Any, act: Any, now: Iterate) -> Iterate:
            return step.when(condition & (now.memory.report.halt == RUNNING), lambda: act(now), now)

        now = unless_halted(now.memory.report.due, lambda now: self.assess(now, step)[0], now)
        return unless_halted(~now.memory.report.due, lambda now: self.advance(now, step), now)

    def advance(self, now: Iterate, step: Step) -> Iterate:
        old: _Memory = now.memory
        staged = step._staged.for_slopes
        with (
            step._on_sample(self._subsample(staged, old), old.shift),
            step._changed(_staged=staged, _enough=old.enough),
        ):
            new = self.inner.update(now._replace(memory=old.inner), step)
        standing = self.inner._standing(new)
        due = (jnp.abs(standing.residual) <= old.enough).all() | standing.levelled
        due |= (old.steps >= _LONGEST_ROUND) | has_diverged(new.x, old.start)
        report = old.report._replace(due=due)
        return new._replace(
            memory=old._replace(inner=new.memory, report=report, steps=old.steps + 1)
        )

    def assess(self, now: Iterate, step: Step) -> tuple[Iterate, Assessment]:
        staged, old = step._staged, now.memory
        inner = now._replace(memory=old.inner)
        standing = self.inner._standing(inner)
        sample, grown = old.sample.drawn(staged), old.sample.growth > 0
        least = negligible(now.x, old.start) + standing.least
        seen = step._assess(now.x, sample.batch, least, new=old.sample.growth)
        errors = _SOLVED_ACROSS_JUMPS if staged.may_jump else _SOLVED
        excess, rounding = seen.excess(errors), seen.rounding.min(0)

        # A slow round that went well on the subsample was misled by it. Otherwise it is stuck.
        slow = ~grown & (excess > old.excess / _GAIN)
        claimed = (jnp.abs(standing.residual) / (rounding + errors * seen.errors)).max()
        misled = slow & (staged.may_jump | ~(claimed > excess / 2))
        stuck = ~grown & standing.levelled & ~misled
        better = grown | ~slow | (seen.size < 0.9 * old.record)
        new = old._replace(
            sample=sample,
            enough=rounding + _ROUND_ENDS * seen.errors,
            boost=jnp.minimum(old.boost * jnp.where(misled, _GAIN, 1), 2.0**30),
            steps=0,
            excess=excess,
            record=jnp.where(better, seen.size, old.record),
            slow=jnp.where(grown, 0, old.slow + slow.astype(jnp.int32)),
            idle=jnp.where(better, 0, old.idle + 1),
        )
        if not all(staged.affine):
            part = batch_mean(staged.for_slopes, self._subsample(staged, new), now.x, shared=True)
            new = new._replace(shift=seen.operator - part)
        levelled = (stuck & (not staged.may_jump)) | (new.slow >= _SLOW_ROUNDS)
        if staged.may_jump or staged.margins is not None:
            levelled |= slow & (excess <= _ON_A_STEP)
        new = self._planned(staged, now.x, new, seen, errors, levelled, step.k)
        # An inner method that is stuck far off keeps its records, and so tries its fallback.
        inner = choose(
            stuck & (excess > LENIENCE), inner, cast_like(self.inner._restarted(inner), inner)
        )
        return inner._replace(memory=new._replace(inner=inner.memory)), seen

    def _planned(
        self,
        staged: Staged,
        x: Any,
        now: _Memory,
        seen: Assessment,
        errors: float,
        levelled: Any,
        k: Any,
    ) -> _Memory:
        """The next size of the sample, and the report."""
        goal, size = self.goal, now.sample.size
        wanted = sample_size.wanted(staged, goal, size, seen)
        outgrown = now.excess <= _OUTGROWN / errors
        larger = jnp.where(outgrown, sample_size.next_rung(staged, size, wanted), size)
        solved = (now.excess <= 1) | (levelled & (now.excess <= LENIENCE))
        finished = solved & (wanted <= size)
        rounded = (goal.tol > 0) & (seen.unavoidable >= jnp.maximum(goal.tol, seen.noise))
        spent = size >= goal.budget.parts(GROUPS)
        halt = first_of(
            (has_diverged(x, now.start), Status.DIVERGED),
            (finished & spent & ~rounded, Status.MAX_SAMPLES),
            (finished, Status.PRECISION_LIMIT),
            (now.idle >= _IDLE_ROUNDS, Status.STALLED),
        )
        # Until the operator stands out from the noise, its direction is not worth following.
        waiting = (k == 0) & (seen.size <= seen.noise) & (larger > size)
        usual = size >= min(sample_size.usual_samples(staged), sample_size.USUAL) // GROUPS
        ready = finished & (usual | ~jnp.asarray(goal.automatic))
        report = Report(waiting, halt, levelled, ready, errors, may_step=~waiting)
        return now._replace(sample=now.sample._replace(size=larger), report=report)

    def _subsample(self, staged: Staged, memory: _Memory) -> Any:
        batch = memory.sample.batch
        return batch._replace(size=sample_size.subsample(staged, batch.size, memory.boost))

    def report(self, now: Iterate) -> Report:
        return now.memory.report

    def sample_size(self, now: Iterate) -> Any:
        return now.memory.sample.batch.size

    def next_sizes(self, staged: Staged, now: Iterate) -> tuple[Any, Any]:
        """The size of a group at the next check, and of the part that the steps will see."""
        size = now.memory.sample.size
        return size, sample_size.subsample(staged, size, now.memory.boost)

    def moved(self, staged: Staged, now: Iterate, x: jax.Array) -> Iterate:
        fresh = self._begin(staged, x)
        return fresh._replace(memory=fresh.memory._replace(sample=now.memory.sample))

    def resumed(self, now: Iterate, stored: Iterate, size: Any, samples: Count) -> Iterate:
        sample = now.memory.sample
        sample = sample._replace(size=jnp.maximum(size, sample.size))
        return now._replace(memory=now.memory._replace(sample=sample))
