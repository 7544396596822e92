"""The prices of the constraints at a solution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import InputError
from jaxsvi._core.status import Status
from jaxsvi._core.struct import PyTree
from jaxsvi._numerics.autodiff import choose, in_any_member, nan_slope, with_value
from jaxsvi._numerics.batching import borrowed_unless
from jaxsvi._tracing.boundary import compiled
from jaxsvi._tracing.program import is_float
from jaxsvi.drivers.solution import Solution, require_one
from jaxsvi.drivers.solve.formulation import Formulation
from jaxsvi.drivers.solve.implicit import BasePoint, as_solution
from jaxsvi.drivers.solve.sample_average import on_sample
from jaxsvi.drivers.solve.task import sample_seed
from jaxsvi.oracle.assessment import GROUPS, RESOLUTION, assess, negligible
from jaxsvi.oracle.batch import batch_mean, draw_batch
from jaxsvi.oracle.optimality import Optimality
from jaxsvi.oracle.sampling import Choice
from jaxsvi.oracle.smoothing import with_forced_slacks
from jaxsvi.oracle.staging import Staged, Widths, stage_for_solve, starting_point
from jaxsvi.problem import Problem
from jaxsvi.sets._nearest import nearest_with_multipliers
from jaxsvi.sets.constraints import Multipliers

_AS_FOUND = 10  # times its residual in the solve: what a point may show when it is judged again


def multipliers(problem: Problem, solution: Solution) -> PyTree:
    """The prices of the constraints: how much each holds the solution back.

    For one set the result has `inequality`, `equality`, `lower` and `upper`, with

        F(x) + Aᵀ·inequality + Aeqᵀ·equality − lower + upper = 0.

    For a `Product` or an `Intersection` it has the structure of the parts. For a game with private
    constraints it is a dict of the `"common"` set's prices and the `"private"` ones by player.

    Derivatives reach the problem's numbers, as those of `solution.x` do. Where rows repeat, their
    prices are not unique, and these are one choice. They are NaN if `solve` found no solution, or
    one on a kink that gets no ramp.

    Args:
        problem: The problem that was solved. Its set must be stated by constraints.
        solution: What `solve` returned, by any method.

    >>> from jaxsvi import Problem, sets, solve
    >>> problem = Problem(lambda x: x - 3, feasible=sets.Polyhedron(A=[[1, 2]], b=[4], lower=0))
    >>> multipliers(problem, solve(problem, [0.0, 0.0])).inequality.round(4).tolist()
    [1.0]
    """
    require_one(solution, "multipliers")
    x = starting_point(problem, solution.x)
    staged = stage_for_solve(problem, x)
    if solution._averaged:
        staged = on_sample(staged, solution._seed, solution._averaged)
    if solution._smoothing is not None:
        staged = with_forced_slacks(staged, x)
    return _multipliers(staged, solution._replace(x=x, history=None))


@compiled(light=lambda staged: staged.is_light)
def _multipliers(staged: Staged, solution: Solution) -> PyTree:
    """As in `solve`, a member of a batch that failed must not spoil the others' gradient."""
    is_solved, given = solution.status <= Status.PRECISION_LIMIT, (staged, solution)
    kept = choose(in_any_member(is_solved), given, jax.lax.stop_gradient(given))
    prices, is_known = _prices(*borrowed_unless(is_solved, kept))
    floats = (v for v in jax.tree.leaves(staged) if is_float(v))
    numbers = sum(v.sum(dtype=staged.layout.dtype) for v in floats)
    is_unknown = ~(is_solved & is_known)
    return jax.tree.map(
        lambda v: jnp.where(is_unknown, 0, v) + nan_slope(is_unknown, jnp.zeros_like(v) + numbers),
        prices,
    )


def _prices(staged: Staged, solution: Solution) -> tuple[PyTree, Any]:
    """With whether they are known."""
    smoothing = (
        None
        if solution._smoothing is None
        else jnp.asarray(solution._smoothing, staged.layout.dtype)
    )
    formulation = Formulation(staged, None, smoothing, Choice(solution._choice))
    problem: Any = formulation.for_steps().problem
    x = staged.layout.ravel(solution.x)
    if solution._ramps is not None:  # on a jump, the operator's value is that on its ramp
        widths, x = Widths(*solution._ramps[0]), solution._ramps[1]
        problem = problem.with_widths(widths)
    size, seed = jnp.maximum(solution._samples.parts(GROUPS), 1), sample_seed(solution._seed)
    batch = draw_batch(problem, seed, size, GROUPS) if problem.noisy else None

    fixed, sample, known, x = jax.lax.stop_gradient((problem, batch, solution, x))
    w = _with_multipliers(fixed, sample, x, known._multipliers)
    least = RESOLUTION * jnp.minimum(jnp.abs(w).max(), 1) + negligible(w, 1)
    seen = assess(fixed, w, None, sample, least)
    base = BasePoint.of(fixed, w, seen, known.status, None, seed, size)
    if smoothing is None:  # a first-order method may end just short of the bounds that hold
        on_face = fixed.project(base.face, None)[0]
        w = jnp.where(on_face == base.face, w, on_face)
    w = as_solution(formulation, w, base)

    mean = batch_mean(problem, batch, w)
    if problem.margins is not None and problem.noisy:
        mean = with_value(batch_mean(base.widened(problem, w), batch, w), mean)
    lower, upper = problem.bound_prices(w, mean)
    is_known: Any = True
    if problem.hides_kinks and not problem.noisy:  # on one, the value at x is that of one side
        is_as_found = seen.bound <= _AS_FOUND * jnp.maximum(known.residual, known.tol)
        is_known = is_as_found | (seen.excess(0) <= jnp.finfo(w.dtype).eps ** -0.5)
    return _in_parts(staged, problem, w, lower, upper), is_known


def _with_multipliers(problem: Optimality, batch: Any, x: jax.Array, stored: Any) -> jax.Array:
    """x with the multipliers that the method found, or else with those of a projected step."""
    w = x if stored is None else jnp.concatenate([x, jnp.asarray(stored, x.dtype)])
    if len(w) == problem.layout.size:
        return w
    if len(w) != problem.primal.layout.size:
        raise InputError("the solution is not one of this problem: it has other constraints")
    primal = problem.primal.with_widths(problem.widths)
    seen = assess(primal, w, primal.warm_start(w), batch, negligible(w, 1))
    step = BasePoint.of(primal, w, seen, 0, None, None, jnp.int32(0)).scale
    stepped, backend = w - step * seen.mean, problem.backend(guesses_in_batch=True)
    y, prices = jnp.split(nearest_with_multipliers(problem.rows, stepped, backend), [len(w)])
    return jnp.concatenate([y, prices / step])


def _in_parts(staged: Staged, problem: Optimality, w: Any, lower: Any, upper: Any) -> PyTree:
    size, equal = staged.layout.size, problem.rows.equal
    x, private, rows = jnp.split(w, [size, problem.primal.layout.size])
    prices = Multipliers(
        rows[np.flatnonzero(~equal)], rows[np.flatnonzero(equal)], lower[:size], upper[:size]
    )
    x = staged.layout.unravel(x)
    common = staged.feasible._priced(x, prices.like(x))
    if staged.coupling is None:
        return common
    structure: Any
    shapes, structure = jax.tree.flatten(staged.coupling.shapes)
    parts = jnp.split(private, np.cumsum([v.size for v in shapes])[:-1])
    by_player = structure.unflatten(
        [v.reshape(s.shape) for v, s in zip(parts, shapes, strict=True)]
    )
    return {"common": common, "private": by_player}
