"""The steps of `InteriorPoint`, on a problem whose set is a box. Its docstring has the equations.

It halts when the residual is down to rounding, or has not fallen for `_STALLED` steps.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.status import Status
from jaxsvi._linear.backend import Dense
from jaxsvi._linear.complementarity import Found, Linearised, solve_linearised
from jaxsvi._linear.maps import Linear
from jaxsvi._linear.system import as_fixed_point, explicit
from jaxsvi._numerics.autodiff import bounded_while, choose, divide, first_of, largest, norms
from jaxsvi.methods._slopes import on_box
from jaxsvi.methods.state import Iterate, Stepped
from jaxsvi.oracle.assessment import RESOLUTION
from jaxsvi.oracle.bound import beyond_bounds
from jaxsvi.oracle.fixed import Oracle
from jaxsvi.oracle.staging import Staged
from jaxsvi.sets.box import clip

_HALVINGS = 30  # of a step, at most
_SHORT = 1 / 16  # a share of the step below which the linear model is taken to be poor
_FIRST_WEIGHT, _LEAST_WEIGHT = 1e-2, 1e-8  # of the proximal term, where M's entries are about 1
_OVER_FALL = 1.25  # ρ over the operator's rate of fall, so that steps from a repeller grow fivefold
_ROUNDINGS = 64  # of its terms, within which a residual is put down to rounding
_AT_ROUNDING = 3  # steps that are taken there, since each refines the small rows
_STALLED = 30  # steps without a new record


class _Memory(NamedTuple):
    weight: Any  # ρ
    record: tuple[jax.Array, jax.Array]  # the best point, and the operator there
    idle: Any  # steps since then, or since the residual came down to rounding
    rounded: Any  # whether it has


def start(x: jax.Array) -> Iterate:
    record = x, jnp.full_like(x, jnp.nan)
    return Iterate(x, 1.0, _Memory(0.0, record, jnp.int32(0), False))


def restarted(now: Iterate) -> Iterate:
    """The iterate for a slightly different operator: its point and ρ, but no records."""
    return now._replace(memory=start(now.x).memory._replace(weight=now.memory.weight))


def advance(oracle: Oracle, now: Iterate, backend: Dense) -> Stepped:
    """Solve the linearised problem, with a proximal term of weight ρ if the last step failed."""
    problem: Any = oracle.problem
    old, x, bounds = now.memory, now.x, problem.constraints.bounds
    value, slope = on_box(oracle, x, *bounds)
    # The rows of the set get no proximal term, so that every step meets them.
    proximal = jnp.where(np.arange(len(x)) < len(x) - problem.set_rows, old.weight, 0)
    given = Linearised(x, value, bounds[0], bounds[1], proximal, problem.smoothing)
    matrix = explicit(slope, x, problem.system)
    found = solve_linearised(backend, matrix, given)
    if problem.differentiable:
        found = found._replace(point=_with_derivative(found, given, slope, problem))

    scaled = functools.partial(_scaled_residual, problem, given, found)
    pull = proximal * (found.point - x) / found.columns
    before, best, terms, pulled = _sizes(
        scaled(x, value), scaled(*old.record), _counted_terms(given, found), pull
    )
    rounded = before <= _ROUNDINGS * jnp.finfo(x.dtype).eps * terms
    climbs, escapes, fall = _over_concavity(given, found)
    if problem.is_gradient:  # any other operator may have a solution that repels
        found = found._replace(solved=found.solved & (rounded | ~climbs))
    (share, y, there, after), calls, finite = _damped(oracle, given, found, before, pulled, rounded)

    eased = jnp.where(old.weight < _LEAST_WEIGHT, 0, old.weight / jnp.where(share == 1, 10, 1))
    has_moved = (share >= _SHORT) & (rounded | (y != x).any())
    weight = jnp.where(has_moved, eased, jnp.maximum(10 * old.weight, _FIRST_WEIGHT))
    escapes &= share == 1
    weight = jnp.where(escapes, jnp.maximum(weight, _OVER_FALL * fall), weight)
    better = ~(after >= 0.9 * best) | escapes
    idle = jnp.where(rounded & ~old.rounded, 1, jnp.where(better & ~rounded, 0, old.idle + 1))
    residual = beyond_bounds(problem.condition(y, there), y, *bounds)
    new = Iterate(y, share, _Memory(weight, choose(better, (y, there), old.record), idle, rounded))
    calls += 1 + (len(x) if isinstance(matrix, jax.Array) else 1)
    halt = first_of(
        (rounded & (idle >= _AT_ROUNDING), Status.PRECISION_LIMIT),
        (idle >= _STALLED, Status.STALLED),
    )
    # A linear solve leaves the rounding of its largest unknown in all that are tied to it.
    # The units of a row that has faded away are vast, and would excuse any residual.
    most = jnp.finfo(x.dtype).eps ** -0.25 * largest(y)
    least = jnp.where(rounded, jnp.minimum(RESOLUTION * found.sizes, most), 0)
    return Stepped(new, None, calls, finite, residual, rounded | (idle >= _STALLED), halt, least)


def _scaled_residual(
    problem: Staged, given: Linearised, found: Found, y: jax.Array, value: jax.Array
) -> jax.Array:
    """The natural residual in the problem's own units, from a point and its value."""
    if problem.smoothing is not None:  # its condition is the value times a distance
        bounded = jnp.isfinite(given.lower) | jnp.isfinite(given.upper)
        value = problem.condition(y, value) / jnp.where(bounded, found.columns, 1)
    room = (y - given.upper) / found.columns, (y - given.lower) / found.columns
    return jnp.clip(found.rows * value, *room)


def _counted_terms(given: Linearised, found: Found) -> jax.Array:
    """A row that its bound holds adds little rounding, however large a cost presses it there."""
    held = beyond_bounds(given.value, given.point, given.lower, given.upper) != given.value
    most = _ROUNDINGS * jnp.where(held, 0, found.terms).max()
    return jnp.where(held & (most > 0), jnp.minimum(found.terms, most), found.terms)


def _sizes(*vectors: jax.Array) -> list[jax.Array]:
    """Norms that only decide, so that a NaN in one stays out of the step's derivative."""
    return norms(*jax.lax.stop_gradient(vectors))


def _over_concavity(given: Linearised, found: Found) -> tuple[jax.Array, ...]:
    """Whether a step along which the operator falls goes against it on the whole, or with it.

    For a cost, that is a concave stretch on which its quadratic model rises, or falls. The
    subproblem then has several solutions, and a larger ρ leaves only the one downhill. That one is
    progress, though the residual grows. The last result is the ρ that cancels the fall.
    """
    move = found.point - given.point
    bend, sizes = move @ found.change, jnp.abs(move) @ jnp.abs(found.change)
    is_concave = bend < -(jnp.finfo(move.dtype).eps ** 0.5) * sizes
    rises = given.value @ move + bend / 2 > 0
    own = jax.lax.stop_gradient(move / found.columns)
    fall = divide(-own @ (found.rows * found.change), own @ own, 0)
    return is_concave & rises, is_concave & ~rises, fall


def _damped(
    oracle: Oracle, given: Linearised, found: Found, before: Any, pulled: Any, rounded: Any
) -> tuple:
    """The share of the step to take, or 0 if none will do; its point, value and residual's norm.

    Those come with the number of calls that were made, and whether all values were finite.
    A share passes if the operator is as the linear model foresaw, or the residual has fallen.
    `before` is the residual's norm at the start, and `pulled` that of the proximal term.
    """
    problem, x, move = oracle.problem, given.point, found.point - given.point

    def halve(carry: tuple) -> tuple:
        (share, *_), _, calls, finite = carry
        share /= 2
        y = jnp.where(share == 1, found.point, clip(x + share * move, given.lower, given.upper))
        y = problem.restored(y)
        there = oracle.mean(y)
        unforeseen = there - given.value - share * found.change
        residual = _scaled_residual(problem, given, found, y, there)
        beyond_rounding = jnp.abs(found.rows * unforeseen) - jnp.finfo(x.dtype).eps * found.terms
        after, missed = _sizes(residual, jnp.maximum(beyond_rounding, 0))
        passes = missed <= share * jnp.maximum(before, pulled) / 2
        passes |= after <= (1 - share / 10) * before
        if problem.margins is not None:
            error, change = _sizes(unforeseen, found.change)
            nearly_linear = passes & (error <= share * change / 10)
            passes = nearly_linear | _descends(oracle, given, y, there, passes)
            calls += 1
        is_finite = jnp.isfinite(there).all()
        return (
            (share, y, there, after),
            is_finite & (passes | rounded),
            calls + 1,
            finite & is_finite,
        )

    none = 0 * before, x, given.value, before
    first = (
        (jnp.asarray(2, x.dtype), *none[1:]),
        False,
        jnp.int32(0),
        jnp.isfinite(given.value).all(),
    )
    taken, passed, calls, finite = bounded_while(
        lambda carry: found.solved & ~carry[1], halve, first, _HALVINGS
    )
    return choose(passed, taken, none), calls, finite


def _descends(
    oracle: Oracle, given: Linearised, y: jax.Array, there: jax.Array, otherwise: Any
) -> Any:
    """Whether the operator's integral from x to y is below 0, if it starts so; else `otherwise`.

    Beyond its ramps an operator is flat, so its residual does not show how far a step overshot.
    If it is monotone, its values halfway and at the end bound that integral from above.
    """
    move = y - given.point
    opening, halfway = given.value @ move, oracle.mean(oracle.problem.restored(y - move / 2)) @ move
    return jnp.where(opening < 0, halfway + there @ move <= opening / 10, otherwise)


def _with_derivative(found: Found, given: Linearised, slope: Linear, problem: Staged) -> jax.Array:
    """The subproblem's solution, for those who differentiate through the steps."""

    def step(y: jax.Array) -> jax.Array:
        model = found.columns * found.rows * (given.value + slope(y - given.point))
        return clip(y - model - given.proximal * (y - given.point), given.lower, given.upper)

    return as_fixed_point(step, found.point, problem.system)
