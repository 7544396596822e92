"""The phases in their order, the plan of a run, and its one flat state."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxsvi._core.counts import Count
from jaxsvi._core.status import RUNNING
from jaxsvi._core.struct import Struct, static
from jaxsvi._linear.splitting import Splitting
from jaxsvi._numerics.autodiff import in_dtype_of
from jaxsvi._tracing.boundary import computed
from jaxsvi.methods import _josephy, newton
from jaxsvi.oracle.assessment import GROUPS, Assessment
from jaxsvi.oracle.batch import Batch, draw_batch
from jaxsvi.oracle.staging import Staged

AUTOMATIC = -1.0
"""In place of a tolerance that is ours to choose: a number, so that one program serves both."""


class Phase(enum.IntEnum):
    """A run passes through some of these, in order. Each begins when the one before it gives up."""

    SWEEPS = 0
    NEWTON = 1
    INTERIOR_POINT = 2  # from Newton's best point
    INTERIOR_POINT_FROM_START = 3  # since that point may be so far out that all there is rounding
    NEWTON_TO_THE_END = 4  # from its best point, however slowly it gains
    BUNDLE = 5  # for a cost whose kinks get no ramp: see `drivers.solve.bundle`
    GIVEN = 6  # the method that the user gave to `solve`, which is then the only phase


class Goal(NamedTuple):
    """How accurate an answer is wanted, and what may be spent on it."""

    tol: Any
    max_steps: Any
    budget: Count  # of draws
    first_size: Any  # of a group of the first sample

    @property
    def automatic(self) -> Any:
        """Whether the tolerance is ours to choose."""
        return self.tol == AUTOMATIC

    @property
    def exhaustive(self) -> Any:
        """Whether to spend the whole budget."""
        return self.tol == 0


class Plan(Struct):
    """All that stays fixed during a run: the problem in the form to work on, and the phases."""

    problem: Staged
    phases: tuple[Phase, ...] = static()
    goal: Any = None
    method: Any = None  # that of `Phase.GIVEN`
    words: Any = None  # of the key of its draws
    seed: Any = None  # of the sample
    splitting: Splitting | None = None  # of the operator, for the sweeps of a batch to share
    is_light: bool = static(default=False)  # whether the run is short beside its compilation

    @property
    def first(self) -> Phase:
        return self.phases[0]

    @property
    def last(self) -> Phase:
        return self.phases[-1]

    def compute(self, function: Callable[..., Any], *args: Any, **fixed: Any) -> Any:
        """Work that calls the user's functions, and so must be compiled. The rest need not be."""
        return computed(function, *args, light=self.is_light, **fixed)


class Sample(NamedTuple):
    """The draws that check a point. As the sample grows it keeps those that it had."""

    seed: Any
    size: Any  # of a group at the next check
    batch: Batch  # as of the last check

    @classmethod
    def undrawn(cls, staged: Staged, seed: Any, size: Any) -> Self:
        shapes = jax.eval_shape(lambda: draw_batch(staged, seed, 1, GROUPS))
        return cls(seed, size, jax.tree.map(lambda v: jnp.zeros(v.shape, v.dtype), shapes))


class State(Struct, kw_only=True):
    """All that a run carries. A field that the plan has no use for is None."""

    x: Any
    warm: Any  # the projection's warm start
    step_size: Any = 0.0
    status: Any = RUNNING
    due: Any = True  # whether x must be checked before another step

    # The phase
    phase: Any
    start: Any  # where the first phase set out
    age: Any = 0  # steps in this phase
    newton: Any = None  # its memory
    interior_point: Any = None
    multipliers: Any = None  # of the rows that `InteriorPoint` adds to the problem
    best: Any  # where Newton's residual last fell tenfold
    mark: Any = jnp.inf  # that residual's norm
    calls_since_mark: Any = 0

    # The phase's own word on its last step, as in `Stepped`
    residual: Any
    levelled: Any = False
    halt: Any = RUNNING
    least: Any

    # The round, which is the steps between two checks
    turns: Any = 0  # its steps so far
    enough: Any  # by row, the residual that ends it
    shift: Any = None  # the mean over the sample, less that over the part which the steps see
    widths: Any = ()  # of the problem's ramps
    slope_widths: Any = ()

    # The last check, and the sample
    seen: Assessment | Any = None
    sample: Sample | Any = None
    has_grown: Any = None
    boost: Any = None  # of the part that the steps see
    excess: Any = None  # the largest ratio of a row's residual to its allowance
    record: Any = None  # the least ‖r‖ on this sample
    slow: Any = None  # rounds on this sample without the due gain
    idle: Any = None  # rounds since that record

    # What has been spent
    steps: Any = 0
    calls: Any = 0
    samples: Any = None
    evaluations: Any = None
    undefined_at: Any = -1  # the last step that met a value that was not finite

    @classmethod
    def first(cls, plan: Plan, x: jax.Array, warm: Any, **more: Any) -> Self:
        """At a feasible point that has not been checked."""
        problem, zero, none = plan.problem, jnp.zeros_like(x), Count(0, 0)
        fields = dict(x=x, warm=warm, phase=int(plan.first), start=x, best=x, residual=zero)
        fields |= dict(least=zero, enough=zero, samples=none, evaluations=none)
        fields |= dict(widths=problem.widths, slope_widths=problem.slope_widths)
        if Phase.NEWTON in plan.phases:
            fields |= dict(newton=newton.start(x).memory)
        if Phase.INTERIOR_POINT in plan.phases:
            multipliers = jnp.zeros(problem.constraints.count, x.dtype)  # type: ignore[union-attr]
            w = jnp.concatenate([x, multipliers])
            fields |= dict(interior_point=_josephy.start(w).memory, multipliers=multipliers)
        if problem.noisy:
            size = jnp.clip(plan.goal.budget.parts(GROUPS), 1, plan.goal.first_size)
            fields |= dict(sample=Sample.undrawn(problem, plan.seed, size))
            fields |= dict(has_grown=False, boost=1.0, excess=jnp.inf, record=jnp.inf)
            fields |= dict(slow=0, idle=0, shift=None if all(problem.affine) else zero)
        return in_dtype_of(x, cls(**fields | more))

    def with_ramps(self, problem: Staged) -> Staged:
        return problem._replace(widths=self.widths, slope_widths=self.slope_widths)
