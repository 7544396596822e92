"""A phase for a cost whose kinks get no ramp, as those of a sort, a norm or an inner `solve` do.

It needs the gradient's values alone. A bundle holds some, gⱼ, from within a radius h of x. The move
d keeps to the set, and minimises

    maxⱼ ⟨gⱼ, d⟩ + ‖d‖²/2t.

At a kink it runs along the ridge. If the cost still falls a distance h along d, x goes on for as
long as it falls. If not, the gradient there joins the bundle. Once d is shorter than h, some mix of
the gⱼ nearly vanishes, and h shrinks. At the last radius the stopping test takes that mix for the
operator's value: zero lies in the jump.

Source, unchecked: Goldstein, "Optimization of Lipschitz continuous functions" (1977).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.status import Status
from jaxsvi._linear.complementarity import Linearised, solve_linearised
from jaxsvi._numerics.autodiff import choose, divide, first_of, largest, overall_size, xp_of
from jaxsvi._numerics.loops import iterate
from jaxsvi.methods.phased import steps
from jaxsvi.methods.phased.state import Phase, Plan
from jaxsvi.methods.state import Iterate, Stepped
from jaxsvi.oracle.assessment import RESOLUTION, Measured
from jaxsvi.oracle.optimality import Optimality
from jaxsvi.oracle.staging import Staged

MOST_VARIABLES = 64
"""The steps grow in number with the variables, and each solves a system of twice their size."""

_RATIO = 4  # of one radius to the next. The first is that much smaller than the point
_LAST = 0.8  # the last radius, as a power of eps: a few dozen roundings of x
_FALLS = 0.1  # of the slope that the bundle foretells: the least that counts as still falling
_PATIENCE = 40  # steps at one radius, for each place in the bundle


class Bundle(NamedTuple):
    points: Any  # by (place, coordinate)
    values: Any
    is_held: Any  # by place
    radius: Any  # h, over the sizes of the coordinates
    idle: Any  # steps at that radius
    mix: Any  # the value that stands for the operator's, with any multipliers
    spread: Any  # by row, of the values that it is a mix of
    is_final: Any  # whether it vanishes at the last radius

    @classmethod
    def empty(cls, problem: Staged) -> "Bundle":
        size, dtype = _primal(problem).layout.size, problem.layout.dtype
        rows, none = jnp.zeros((size + 2, size), dtype), jnp.zeros(problem.layout.size, dtype)
        return cls(rows, rows, jnp.zeros(size + 2, bool), 1 / _RATIO, 0, none, none, False)


def _has_mix(state: Any) -> Any:
    """Whether the last step was this phase's, and ended with a mix that vanishes."""
    return state.bundle.is_final & (state.phase == Phase.BUNDLE) & (state.age > 0)


def with_mix(state: Any, measured: Measured) -> Measured:
    """What the stopping test is to see."""
    xp, bundle = xp_of(state.x), state.bundle
    is_mixed = _has_mix(state) & (np.arange(len(state.x)) < bundle.points.shape[1])
    return measured._replace(
        groups=xp.where(is_mixed, bundle.mix, measured.groups[0])[None],
        terms=measured.terms + xp.where(is_mixed, bundle.spread, 0),
    )


def is_on_a_kink(state: Any) -> Any:
    """Whether the values in that mix differ by more than a smooth operator's would."""
    most = np.finfo(state.x.dtype).eps ** 0.5 * state.seen.terms
    return _has_mix(state) & (state.bundle.spread > most).any()


class _Move(NamedTuple):
    d: Any
    end: Any  # x + d, exactly on the bounds that it reaches
    weights: Any  # of the bundle's values in their mix
    multipliers: Any  # of the set's rows
    pushed: Any  # what those add to a value


class _Probe(NamedTuple):
    share: Any  # of the move, to try next
    point: Any  # the farthest at which the cost falls, or else the first
    value: Any
    has_fallen: Any
    calls: Any
    goes_on: Any


def _primal(problem: Staged) -> Staged:
    return problem.primal if isinstance(problem, Optimality) else problem


def _step(plan: Plan, state: Any) -> Any:
    xp, oracle, old = xp_of(state.x), steps.oracle_of(plan, state), state.bundle
    size, eps = old.points.shape[1], float(np.finfo(state.x.dtype).eps)
    x, padded = state.x[:size], lambda v: xp.pad(v, (0, len(state.x) - size))
    old = choose(state.age == 0, old._replace(is_held=old.is_held & False, radius=1 / _RATIO), old)
    sizes = xp.maximum(
        abs(x), RESOLUTION * overall_size(xp.maximum(abs(x), abs(state.start[:size])))
    )
    is_held = old.is_held & (largest((old.points - x[None]) / sizes[None]) <= 2 * old.radius)

    values = xp.where(is_held[:, None], old.values, 0)
    feasible = _primal(plan.problem).without_operator
    move = plan.compute(_move, feasible, x, values, is_held | ~is_held.any(), sizes)
    mix, length = move.weights @ values, largest(move.d / sizes)
    is_short = is_held.any() & (length <= old.radius)

    def farther(last: _Probe) -> _Probe:
        y = xp.where(last.share == 1, move.end, x + last.share * move.d)
        value = steps.mean_of(oracle, padded(y), plan.is_light)[:size]
        falls = (value + move.pushed) @ move.d < _FALLS * ((mix + move.pushed) @ move.d)
        y, value = choose(falls | ~last.has_fallen, (y, value), (last.point, last.value))
        share, goes_on = xp.minimum(2 * last.share, 1), falls & (last.share < 1)
        return _Probe(share, y, value, last.has_fallen | falls, last.calls + 1, goes_on)

    share = xp.minimum(divide(old.radius, length, 0), 1).astype(x.dtype)
    first = _Probe(share, x, x, np.False_, np.int32(0), ~is_short)
    probe = iterate(lambda last: last.goes_on, farther, first)

    is_finite = xp.isfinite(probe.value).all()
    place = xp.arange(len(is_held)) == xp.where(is_held, move.weights, -1).argmin()
    place &= ~is_short & is_finite
    new = Bundle(
        points=xp.where(place[:, None], probe.point[None], old.points),
        values=xp.where(place[:, None], probe.value[None], old.values),
        is_held=is_held | place,
        radius=old.radius / xp.where(is_short | ~is_finite, _RATIO, 1).astype(x.dtype),
        idle=xp.where(is_short | (state.age == 0), 0, old.idle + 1),
        mix=padded(mix + move.pushed if len(state.x) > size else mix),
        spread=padded(move.weights @ abs(values - mix[None])),
        is_final=is_short & (old.radius <= eps**_LAST),
    )
    x = choose(probe.has_fallen, probe.point, choose(new.is_final, move.end, x))
    w = xp.concatenate([x, move.multipliers])[: len(state.x)]
    halt = first_of(
        (new.radius < eps / _RATIO, Status.PRECISION_LIMIT),
        (new.idle > _PATIENCE * len(is_held), Status.STALLED),
    )
    word = padded(mix) + np.inf, new.is_final, halt, xp.zeros_like(w)
    stepped = Stepped(Iterate(w, state.step_size), None, probe.calls, is_finite, *word)
    return steps.after_step(plan, state._replace(bundle=new), oracle, stepped)


def _move(feasible: Staged, x: Any, values: Any, is_held: Any, sizes: Any) -> _Move:
    """From the conditions on d, the rows' multipliers, the weights, and the largest slope."""
    rows: Any = feasible.constraints
    steepest = overall_size(largest(values * sizes[None]))  # so that no move is beyond the sizes
    lower, upper = (bound - jnp.pad(x, (0, rows.count)) for bound in rows.with_multipliers())
    split = functools.partial(
        jnp.split, indices_or_sections=np.cumsum([len(x), rows.count, len(values)])
    )
    excess, slope = jax.linearize(rows.excess, x)

    def conditions(v: jax.Array) -> jax.Array:
        d, multipliers, weights, top = split(v)
        pull = steepest * d / sizes**2 + weights @ values + rows.lagrangian(x, multipliers)[0]
        return jnp.concatenate(
            [pull, -excess - slope(d), top - values @ d, 1 - weights.sum()[None]]
        )

    none, far = jnp.zeros(len(values), x.dtype), jnp.full(1, jnp.inf, x.dtype)
    lower = jnp.concatenate([lower, none, -far])
    upper = jnp.concatenate([upper, jnp.where(is_held, far, none), far])
    matrix = jax.jacfwd(conditions)(v := jnp.zeros_like(lower))

    def refined(_: Any, v: jax.Array) -> jax.Array:
        given = Linearised(v, conditions(v), lower, upper, jnp.zeros_like(v))
        return solve_linearised(feasible.backend(), matrix, given).point

    d, multipliers, weights, _ = split(jax.lax.fori_loop(0, 2, refined, v))
    end = jnp.where(
        d <= lower[: len(x)], rows.lower, jnp.where(d >= upper[: len(x)], rows.upper, x + d)
    )
    return _Move(d, end, weights, multipliers, rows.lagrangian(x, multipliers)[0])


ALGORITHM = steps.Algorithm(_step, (Phase.BUNDLE,))


def with_bundle(plan: Plan) -> Plan:
    """The plan with this as its last phase, if it suits the problem.

    It follows the sweeps at once where the cost holds a `solve`, whose second derivatives would
    take long to compile.
    """
    problem, rows = plan.problem, _primal(plan.problem).constraints
    is_small = _primal(problem).layout.size <= MOST_VARIABLES
    if not problem.hides_kinks or problem.noisy or not is_small or rows is None or rows.curved:
        return plan
    last = Phase.SWEEPS if problem.has_solves else Phase.INTERIOR_POINT
    return plan._replace(phases=(*(phase for phase in plan.phases if phase <= last), Phase.BUNDLE))
