"""Derivatives of a solution, by the implicit function theorem.

A solution satisfies x = Π(x − tG(x)) for every t > 0. With P the projection's derivative and J
the operator's, a change in the problem's numbers moves it by dx, where

    (I − P + tPJ) dx = the change in Π(x − tG(x)) with x held still.

Nothing of the steps that found x is kept, so memory depends on neither steps nor draws.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxsvi._core.checks import InputError
from jaxsvi._core.jax_internals import SymbolicZero
from jaxsvi._core.status import Status
from jaxsvi._linear.maps import Linear
from jaxsvi._linear.system import System, inverse_for_few
from jaxsvi._numerics.autodiff import (
    divide,
    in_any_member,
    nan_slope,
    norms,
    sparse_jvp,
    with_value,
    xp_of,
)
from jaxsvi._numerics.batching import borrowed_unless
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.dependence import Label, follow
from jaxsvi._tracing.precision import in_full_precision
from jaxsvi.drivers.solve import secants
from jaxsvi.drivers.solve.formulation import Formulation
from jaxsvi.oracle.assessment import GROUPS, STANDARD_ERRORS, Assessment
from jaxsvi.oracle.bandwidth import for_derivatives
from jaxsvi.oracle.batch import batch_mean, draw_batch
from jaxsvi.oracle.staging import Secants, Staged

_LEAST_PART, _PART = 128, 4096  # draws of a group


class BasePoint(NamedTuple):
    """Where to linearise, besides the point itself. It carries no derivative."""

    scale: jax.Array  # t
    terms: jax.Array  # the size of those of each row
    face: jax.Array  # the point before projection, which shows the constraints that hold x
    warm: Any
    seed: jax.Array
    size: jax.Array  # of each group of the sample
    widths: Any  # of the ramps with which the point was found
    to_limit: jax.Array  # from the solution with those to the answer
    solved: jax.Array  # whether the point solves that sample's problem
    accuracy: Any = 0.0  # the residual that was asked for, over its terms; 0 for every digit
    fails_quietly: Any = False  # whether the derivative is 0, and not NaN, if it is not solved

    @classmethod
    def of(
        cls, staged: Staged, x: Any, seen: Assessment, status: Any, warm: Any, seed: Any, size: Any
    ) -> Self:
        """That of a point that was last checked on the sample that `seed` and `size` name."""
        xp = xp_of(x)
        length, terms, sizes = norms(x, seen.terms, seen.scale * seen.terms)
        scale = xp.where(length > 0, divide(length, terms, 1), sizes / terms)
        scale = xp.where((scale > 0) & (scale < xp.inf), scale, 1)
        # Each row's own step tells a box's face in any units. Other sets take one step throughout.
        face = x - (seen.scale if staged.accuracy == 0 else scale) * seen.mean
        slack = 64 if x.dtype == np.float32 else 1e6  # to about 3e-5 and 1e-8 of F's terms
        near = (
            xp.abs(seen.residual) <= slack * seen.rounding + 2 * STANDARD_ERRORS * seen.errors[None]
        ).all()
        solved = (status == Status.CONVERGED) | (
            near & (status >= 0) & (status <= Status.PRECISION_LIMIT)
        )
        sample = seed, size, staged.widths
        return cls(scale, seen.terms, face, warm, *sample, xp.zeros_like(x), solved)

    @property
    def draws(self) -> jax.Array:
        return GROUPS * self.size.astype(self.face.dtype)

    @property
    def thinned(self) -> Self:
        """On a part of the sample, which shows a slope well enough."""
        return self._replace(size=jnp.minimum(self.size, _PART))

    def widened(self, staged: Staged, x: jax.Array) -> Staged:
        """The problem whose ramps show the slope of the true mean at x."""
        return for_derivatives(staged, self.widths, x, self.seed, self.draws)


def mean_at(staged: Staged, base: BasePoint) -> Linear:
    """G, over the sample that x solves."""
    batch = draw_batch(staged, base.seed, base.size, GROUPS) if staged.noisy else None
    return lambda x: staged.condition(x, batch_mean(staged, batch, x, shared=True))


def newton_map(base: BasePoint, slope: Linear, along: Linear) -> Linear:
    """The map v ↦ (I − P + tPJ)v, from J and P. In this order a small tJ is not lost beside I."""
    return lambda v: (v - along(v)) + along(base.scale * slope(v))


def _before_projection(base: BasePoint, x: jax.Array, g: jax.Array) -> jax.Array:
    """The stored face, with the derivative of x − tG."""
    return with_value(x - base.scale * g, base.face)


def linearised(staged: Staged, base: BasePoint, x: jax.Array) -> tuple[Linear, Linear]:
    """J and P at x."""
    g, slope = jax.linearize(mean_at(staged, base), x)
    z = _before_projection(base, x, g)
    return slope, jax.linearize(lambda z: staged.project(z, base.warm)[0], z)[1]


def missed_in_x(staged: Staged, base: BasePoint, x: jax.Array) -> Linear:
    """What autodiff misses of G's slope."""
    missed = _missed(staged, base, x, x, lambda base, x: mean_at(staged, base)(x))
    return functools.partial(secants.times, missed)


def _missed(staged: Staged, base: BasePoint, x: jax.Array, v: jax.Array, mean: Any) -> jax.Array:
    """`secants.missed_slopes` of `mean(base, v)`, which is G at x for the present v."""
    part = jnp.minimum(base.size, jnp.clip(base.size // 8, _LEAST_PART, _PART))

    def on_sample(whole: jax.Array, v: jax.Array) -> jax.Array:
        return mean(base._replace(size=jnp.where(whole, base.size, part)), v)

    rise = secants.rises(staged, x, base.seed, base.draws, base.terms)
    return secants.missed_slopes(on_sample, v, rise, staged.secants)


@jax.custom_jvp
def as_solution(formulation: Formulation, x: jax.Array, base: BasePoint) -> jax.Array:
    """x itself, with the derivative that it has as the solution of that problem."""
    return x


@functools.partial(as_solution.defjvp, symbolic_zeros=True)
@in_full_precision
def _as_solution_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    formulation, x, base = primals
    answer = as_solution(formulation, x, base)  # so that a second derivative sees x move
    if not formulation.staged.differentiable:
        raise InputError(
            "derivatives of solve need forward mode in the operator and the projection: give a "
            "custom_jvp in place of a custom_vjp, and to any callback"
        )
    # In reverse mode, zero times a slope that is NaN would spoil the gradient of a whole batch. So
    # a member that has no derivative works on the numbers of one that has, or else on no tangent.
    has_slope = base.solved & jnp.isfinite(base.scale) & jnp.isfinite(base.face).all()
    formulation, x, sound = borrowed_unless(has_slope, (formulation, answer - base.to_limit, base))
    kept = functools.partial(_unless_none, in_any_member(has_slope))
    change = _change(formulation, jax.tree.map(kept, tangents[0]), x, sound)
    moves = [t.sum().astype(x.dtype) for t in jax.tree.leaves(tangents[0]) if _moves(t)]
    is_unknown = ~has_slope & (base.solved | jnp.logical_not(base.fails_quietly))
    return answer, jnp.where(has_slope, change, 0) + nan_slope(is_unknown, sum(moves, 0 * x))


def _moves(tree: Any) -> bool:
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tree))


def _unless_none(has_any: jax.Array, tangent: Any) -> Any:
    return jnp.where(has_any, tangent, 0) if _moves(tangent) else tangent


def _change(formulation: Formulation, tangents: Any, x: jax.Array, base: BasePoint) -> jax.Array:
    """dx."""
    moving, sampler_jumps = _moving(formulation.staged, tangents.staged)
    problem = base.widened(formulation.for_slopes(moving, sampler_jumps), x)

    def restated(formulation: Formulation) -> Staged:
        return formulation.for_slopes(moving)._replace(widths=problem.widths)

    def step(formulation: Formulation) -> jax.Array:
        staged = restated(formulation)
        g = mean_at(staged, base)(x)
        return staged.project(_before_projection(base, x, g), base.warm)[0]

    push = sparse_jvp(step, (formulation,), (tangents,))[1]
    slope, along = linearised(problem, base, x)
    if problem.secants is not Secants.NONE:
        missed, in_numbers = _missed_in_all(restated, formulation, tangents, problem, base, x)
        push += along(-base.scale * in_numbers)
        seen, slope = slope, lambda v: seen(v) + missed(v)
    if problem.accuracy > 0:
        system = System(newton_map(base, slope, along), jnp.zeros(len(x), bool), problem.system)
    else:  # P is 0 or 1 by coordinate, and those that are held move with their bounds
        held = along(jnp.ones_like(x)) == 0
        push = jnp.where(held, push, push / base.scale)
        splitting = problem.splitting_at(mean_at(problem, base), x)
        system = System(slope, held, problem.system, splitting=splitting)
    return inverse_for_few(system._replace(accuracy=base.accuracy), x)(push)


def _moving(staged: Staged, tangents: Staged) -> tuple[list[int], bool]:
    """The operator's variables that have a derivative, and whether a sampler jumps in its own."""

    def variables(closure: Closure) -> list[int]:
        return [
            v for v, t in zip(closure.program.inputs, closure.numbers, strict=False) if _moves(t)
        ]

    pairs = zip(staged.variables, tangents.sources, strict=True)
    moving = variables(tangents.operator) + [
        v for vs, source in pairs if _moves(source) for v in vs
    ]
    functions = jax.tree.leaves(tangents.sources, is_leaf=lambda part: isinstance(part, Closure))
    samplers = (follow(f.program, variables(f)) for f in functions if isinstance(f, Closure))
    return moving, any(paths.results & (Label.JUMPS | Label.HIDDEN) for paths in samplers)


def _missed_in_all(
    restated: Any, formulation: Formulation, tangents: Any, problem: Staged, base: BasePoint, x: Any
) -> tuple[Linear, jax.Array]:
    """What autodiff misses of G's slope in x, and of its change as the problem's numbers change."""
    structure: Any
    leaves, structure = jax.tree.flatten(formulation)
    changes = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if _moves(t)}
    v, unravel = ravel_pytree((x, {i: jnp.asarray(leaves[i], x.dtype) for i in changes}))
    leaves, problem, here = jax.lax.stop_gradient((leaves, problem, v))

    def mean(base: BasePoint, v: jax.Array) -> jax.Array:
        x, numbers = unravel(v)
        moved = {i: number.astype(changes[i].dtype) for i, number in numbers.items()}
        changed = structure.unflatten([moved.get(i, leaf) for i, leaf in enumerate(leaves)])
        return mean_at(restated(changed), base)(x)

    missed = secants.of_first_order(_missed(problem, base, here[: len(x)], here, mean), v)
    change = jnp.concatenate([t.astype(x.dtype).ravel() for t in changes.values()])
    in_x, in_numbers = (missed, missed)
    if missed.shape[1] == len(v):
        in_x, in_numbers = jnp.split(missed, [len(x)], axis=1)
    return functools.partial(secants.times, in_x), secants.times(in_numbers, change)
