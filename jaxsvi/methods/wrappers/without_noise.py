"""A method for a fixed operator, on a problem that has no noise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsvi._core.status import Status
from jaxsvi._numerics.autodiff import largest
from jaxsvi.methods.state import Iterate
from jaxsvi.methods.step import Step
from jaxsvi.methods.wrappers.checked import Checked, Report, first_of, has_diverged, negligible
from jaxsvi.oracle.assessment import Assessment
from jaxsvi.oracle.staging import Staged


class _Memory(NamedTuple):
    inner: Any
    start: jax.Array  # its largest entry, in size
    enough: jax.Array  # by row, a residual that the next check would pass


class WithoutNoise(Checked):
    """Checks after every step, since a step costs a linear solve and a check far less."""

    def _begin(self, staged: Staged, x: jax.Array) -> Iterate:
        first = self.inner._begin(staged, x)
        return first._replace(memory=_Memory(first.memory, largest(x), jnp.zeros_like(x)))

    def advance(self, now: Iterate, step: Step) -> Iterate:
        with step._changed(_enough=now.memory.enough):
            new = self.inner.update(now._replace(memory=now.memory.inner), step)
        return new._replace(memory=now.memory._replace(inner=new.memory))

    def assess(self, now: Iterate, step: Step) -> tuple[Iterate, Assessment]:
        least = negligible(now.x, now.memory.start) + self._standing(now).least
        seen = step._assess(now.x, None, least)
        enough = jnp.maximum(seen.rounding.min(0), self.goal.tol / len(now.x) ** 0.5) / 2
        return now._replace(memory=now.memory._replace(enough=enough)), seen

    def report(self, now: Iterate) -> Report:
        standing = self._standing(now)
        halt = first_of(
            (has_diverged(now.x, now.memory.start), Status.DIVERGED),
            (~self.goal.exhaustive, standing.halt),
        )
        return Report(True, halt, standing.levelled)

    def _standing(self, now: Iterate) -> Any:
        return self.inner._standing(now._replace(memory=now.memory.inner))
