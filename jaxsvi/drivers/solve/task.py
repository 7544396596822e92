"""What `solve` was asked to do, and what a run finds."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsvi._core.struct import PyTree, Struct, static
from jaxsvi._tracing.dependence import Label
from jaxsvi.drivers.solve.formulation import Formulation
from jaxsvi.drivers.solve.implicit import BasePoint
from jaxsvi.methods.base import Method, words_for
from jaxsvi.methods.phased.state import Goal, Plan
from jaxsvi.oracle.assessment import Assessment
from jaxsvi.oracle.sampling import Choice
from jaxsvi.oracle.staging import Staged
from jaxsvi.oracle.words import derive, seed_of


class Task(Struct):
    """The arguments of `solve`, checked and traced."""

    staged: Staged
    method: Method
    x0: PyTree
    words: jax.Array
    tol: Any
    max_steps: Any
    budget: Any
    first_size: Any  # of a group of the first check's sample
    smoothing: Any
    history: bool = static()
    choice: Choice = static()
    has_key: bool = static(default=True)  # a problem whose tables are all summed needs none
    if_unsolved: str = static(default="nan")
    inside: Any = None  # for `oracle.slopes.from_inside`, once a point on a bound has been refuted

    def is_light(self) -> bool:
        """Whether the run is short beside its compilation."""
        return self.staged.is_light and self.choice is not Choice.FOR_FEW_DRAWS

    @property
    def formulation(self) -> Formulation:
        return Formulation(
            self.staged._replace(costs=None), self.method, self.smoothing, self.choice
        )

    @property
    def unchecked(self) -> "Task":
        """For one run, without the costs that would check its answer."""
        return self.ready_to_go_on._replace(staged=self.staged._replace(costs=None))

    @property
    def ready_to_go_on(self) -> "Task":
        """With limits that hide nothing if a cost has kinks, so that its runs share a program."""
        costs, layout = self.staged.costs, self.staged.layout
        if (
            self.inside is not None
            or costs is None
            or costs.is_convex
            or Label.KINKED not in costs.labels
        ):
            return self
        return self._replace(
            inside=np.outer([-np.inf, np.inf], np.ones(layout.size)).astype(layout.dtype)
        )

    def plan(self) -> Plan:
        """All that stays fixed during a run."""
        plan = self.formulation.for_steps(self.inside)
        words = words_for(plan.problem, self.words if self.has_key else None)
        return plan._replace(
            goal=Goal(self.tol, self.max_steps, self.budget, self.first_size),
            words=words,
            seed=sample_seed(words) if plan.problem.noisy else words,
            is_light=self.is_light(),
        )


class Found(NamedTuple):
    """The answer in the form of the problem that was worked on, with its multipliers."""

    point: jax.Array  # that was last checked
    base: BasePoint
    seen: Assessment
    answer: jax.Array  # the same, but with any ramps narrowed to nothing


def sample_seed(words: jax.Array) -> jax.Array:
    """Names the sample that checks the answer, and that the default method solves."""
    return derive(seed_of(words), 2**31 - 1)
