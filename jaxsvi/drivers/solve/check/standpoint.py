"""The point from which players try their moves, and what a move gains."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsvi._numerics.autodiff import largest, overall_size
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.dependence import Label
from jaxsvi.drivers.solve.task import Found, Task
from jaxsvi.methods.phased.state import AUTOMATIC
from jaxsvi.oracle.affinity import affine_sources
from jaxsvi.oracle.assessment import GROUPS, STANDARD_ERRORS
from jaxsvi.oracle.batch import Batch, draw_batch, group_means
from jaxsvi.oracle.costs import Costs
from jaxsvi.oracle.flat import has_many_parts, with_flat_operator
from jaxsvi.oracle.optimality import Optimality, original
from jaxsvi.oracle.sampling import sampled
from jaxsvi.oracle.staging import Staged
from jaxsvi.sets.sublevel import as_rows

_FEW = 64  # draws of a group, to choose among moves
_MOST_FRESH = 2**16  # draws of a group, where the solve took their mean from its law
_AT_ONCE = 2**24  # numbers in all the arrays of the points that are evaluated together
_LEAST_SIZE = 1e-3  # of the largest coordinate, that any counts as
_LONG = 0.1  # of the largest coordinate: a move after which the answer has no digit left
_BLIND = 32  # times the rounding of a change in cost that its slope's must be, to have hidden it


class Gains(NamedTuple):
    """By move, after what rounding and sampling error explain."""

    sure: jax.Array  # beyond what the residual foretells too. A convex cost has none
    hidden: jax.Array  # of a long move, along which the operator's rounding hides the slope


class Standpoint:
    """The answer of a run, or its start if it found none.

    Attributes:
        problem: The form that was solved, with any multipliers, but no width to its ramps.
        w: The point in that form, of which `x` is the user's part.
        slope: The operator there. `slack` is how far it may be from the true one.
        force: The part of the slope that a set with no multipliers takes up, if it is no box.
        sizes: What the coordinates count as.
    """

    def __init__(self, task: Task, found: Found) -> None:
        self.staged, self.base = task.staged, found.base
        self.costs: Costs = task.staged.costs  # type: ignore[assignment]
        self.problem = task.formulation.for_steps().problem
        self.start, solved = task.staged.layout.ravel(task.x0), found.base.solved
        count, seen = len(self.start), found.seen
        self.w = jnp.where(solved, found.answer, jnp.pad(self.start, (0, len(seen.mean) - count)))
        self.x = self.w[:count]
        self.slope, self.slack, self.terms = (
            jnp.where(solved, v[:count], 0)
            for v in (seen.mean, seen.rounding[0] + STANDARD_ERRORS * seen.errors, seen.terms)
        )
        self.force = self.slope if self.problem.accuracy > 0 else jnp.zeros_like(self.x)
        sizes = jnp.maximum(jnp.abs(self.x), jnp.abs(self.start))
        self.sizes = jnp.where(
            sizes > 0, jnp.maximum(sizes, _LEAST_SIZE * largest(sizes)), overall_size(sizes)
        )
        rows, far = original(self.problem).constraints, jnp.full_like(sizes, jnp.inf)
        self.bounds = (-far, far) if rows is None else rows.bounds
        self.is_smoothed, self._choice = task.smoothing is not None, task.choice
        self._asks_every_digit = solved & (task.tol == AUTOMATIC)

    @functools.cached_property
    def mean_costs(self) -> Staged:
        """A problem whose operator gives the players' costs after a move from x.

        Where the gradient is affine in a draw, so is any change in a continuous cost.
        """
        staged, layout = self.staged, self.staged.layout
        operator = Closure.capture(
            lambda y, draw: self.costs.after_move(layout.unravel(self.x), y, draw),
            layout.example,
            staged.shapes_of(staged.operator.arguments),
        )
        problem = staged._replace(operator=operator, costs=None)
        if Label.JUMPS in self.costs.labels:
            affine = affine_sources(operator.program, problem.variables)
            problem = problem._replace(affine=tuple(map(min, affine, staged.affine)))
        if has_many_parts(staged):
            problem = with_flat_operator(problem)
        return sampled(problem, self._choice)

    def samples(self) -> tuple[Batch | None, Batch | None]:
        """A few draws, and all those that the answer rests on. Its own show a rare event too."""
        if not self.mean_costs.noisy:
            return None, None
        size = jnp.maximum(self.base.size, _FEW)
        if self.mean_costs.affine != self.problem.affine:
            size = jnp.minimum(size, _MOST_FRESH)
        whole = draw_batch(self.mean_costs, self.base.seed, size, GROUPS)
        return whole._replace(size=jnp.minimum(size, _FEW)), whole

    def to_size(self, directions: jax.Array) -> jax.Array:
        """Each scaled to the point's size; 0 where it is not finite."""
        lengths = largest(directions / jnp.broadcast_to(self.sizes, directions.shape))
        directions /= lengths[..., None]
        return jnp.where(jnp.isfinite(directions), directions, 0)

    @functools.cached_property
    def work(self) -> int:
        """About how many numbers it takes to find the costs at one point, on the few draws."""
        problem, program = self.mean_costs, self.mean_costs.operator.program
        made = sum(program.avals[v].size for v in program.depends_on(problem.point))
        return made if all(problem.affine) else made * GROUPS * _FEW

    def each(self, function: Callable, points: jax.Array) -> Any:
        """`vmap`, or a loop if the arrays would be large."""
        if len(points) * self.work <= _AT_ONCE and not self.staged.has_solves:
            return jax.vmap(function)(points)
        return jax.lax.map(function, points)

    def values(self, points: jax.Array, player: jax.Array, batch: Batch | None) -> jax.Array:
        """A player's mean cost, by (point, group)."""

        def by_group(y: jax.Array) -> jax.Array:
            if batch is None:
                return self.mean_costs.at(y, [])[None, player]
            return group_means(self.mean_costs, batch, y)[:, player]

        return self.each(by_group, points)

    def operator(self, x: jax.Array) -> jax.Array:
        """Its mean over a few draws, with the multipliers held. That shows a direction."""
        problem, w = self.problem, jnp.concatenate([x, self.w[len(x) :]])
        draws = problem.draws(self.base.seed, problem.affordable(_FEW, 2**16))
        at_w = functools.partial(problem.at, w)
        return (jax.vmap(at_w)(draws).mean(0) if draws else at_w([]))[: len(x)] - self.force

    def own_limits(self, y: jax.Array, x: jax.Array) -> jax.Array:
        """The excess of the players' private constraints, after a move from x to y."""
        layout, limits = self.staged.layout, self.staged.coupling
        if limits is None:
            return y[:0]
        return as_rows(limits(layout.unravel(y), layout.unravel(x)), layout.dtype)

    def charges(self, points: jax.Array) -> jax.Array:
        """What the constraints' multipliers add to a cost, after moves from the first point."""

        def charge(y: jax.Array) -> jax.Array:
            w, excess = self.w.at[: len(y)].set(y), self.own_limits(y, points[0])
            if isinstance(self.problem, Optimality):
                rows = self.problem.rows.excess(w[: self.problem.primal.layout.size])
                excess = jnp.concatenate([excess, rows])
            return w[len(y) :] @ excess

        return self.each(charge, points)

    def gains(
        self, points: jax.Array, values: jax.Array, rounding: jax.Array, errors: float
    ) -> Gains:
        """Of the moves from the first point. `errors` is how many standard errors to allow."""
        changes, moves = values - values[:1], points - points[:1]
        gain = -changes.mean(1) - rounding
        if changes.shape[1] > 1:
            gain -= errors * changes.std(1) / (changes.shape[1] - 1) ** 0.5
        gain = jnp.where(jnp.isfinite(gain), gain, -jnp.inf)
        unknown = jnp.abs(moves) @ self.slack
        sure = gain - jnp.maximum(-moves @ self.slope, 0) - unknown
        is_blind = (largest(moves) >= _LONG * largest(self.sizes)) & (unknown > _BLIND * rounding)
        hidden = jnp.where(is_blind & self._asks_every_digit, gain, -jnp.inf)
        return Gains(jnp.where(jnp.isfinite(sure), sure, -jnp.inf), hidden)
