"""The safeguard of `Newton`: which points to accept, and how far to trust its steps.

With a centre c and a step size σ, the subproblem is v(y) + (y − c)/σ = 0, where v is the operator
plus a normal vector. A trial point y is

    accepted    if ‖v‖ is half its record, or the subproblem holds to a relative error of ½,
    abandoned   if the subproblem's error has not fallen for three steps, or has blown up,
    pursued     otherwise, by another Newton step on the same subproblem.

σ grows after the first, and shrinks after the second.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxsvi._numerics.autodiff import divide, norms
from jaxsvi.methods.state import Iterate

PATIENCE = 3  # Newton steps without progress before a subproblem is abandoned
_FIRST_STEP = 1e3  # σ·L at the start: nearly a pure Newton step
_BLOW_UP = 1e6  # a rise in the error that Newton's steps would take too long to undo
_MOST_GROWTH, _GROWTH_AFTER_FAILURE = 100.0, 1.5  # of σ in one step; the limit doubles back
_SHRINK = 4
_LAPSE = 1e3  # roundings, within which a record that is far below the residual is out of date
_MINOR = 0.25  # of a setback: a step back from a NaN, or a fall that is still above the opening


class Memory(NamedTuple):
    """Newton's memory. The answer, its normal and its residual belong to the last accepted point.

    Checkpoints hold these fields in this order.
    """

    z: jax.Array  # the next point to try, before projection
    last_finite: jax.Array  # the last one tried at which the operator was finite
    scale: Any  # t
    centre: jax.Array
    normal: jax.Array
    accepted_scale: Any  # t at the accepted point
    residual: jax.Array  # v, whose norm bounds the natural residual
    record: Any  # the least ‖v‖ so far; inf before the first
    rounding: Any  # a rough size of that norm's rounding error
    least_error: Any  # in this subproblem
    setbacks: Any  # in this subproblem
    growth_limit: Any  # the most that σ may grow by
    idle: Any  # steps since the record fell by a tenth
    sample: Any


def first_memory(x: jax.Array, sample: Any) -> Memory:
    """The memory before any point has been tried."""
    zero, inf = jnp.zeros_like(x), jnp.inf
    return Memory(
        z=x, last_finite=x, scale=inf, centre=x, normal=zero, accepted_scale=1.0, residual=zero,
        record=inf, rounding=0.0, least_error=inf, setbacks=0.0, growth_limit=_MOST_GROWTH,
        idle=jnp.int32(0), sample=sample,
    )  # fmt: skip


class Trial(NamedTuple):
    """A point that has been tried."""

    y: jax.Array
    residual: jax.Array  # v
    normal: jax.Array
    rate: jax.Array  # a rough Lipschitz constant L there


class Outcome(NamedTuple):
    """What becomes of it."""

    accepted: jax.Array
    abandoned: jax.Array


class _Lengths(NamedTuple):
    residual: Any  # ‖v‖ at the trial point y
    pull: Any  # ‖y − c‖/σ
    error: Any  # the subproblem's
    move: Any  # ‖y − x‖, from the last accepted point x
    y: Any
    residual_at_x: Any
    pull_at_x: Any
    x: Any

    @classmethod
    def of(cls, now: Iterate, trial: Trial) -> Self:
        x, y, v, old = now.x, trial.y, trial.residual, now.memory
        pull, pull_at_x = (divide(point - old.centre, now.step_size, 0) for point in (y, x))
        return cls(*norms(v, pull, v + pull, y - x, y, old.residual, pull_at_x, x))


def judge(now: Iterate, trial: Trial) -> tuple[Iterate, Outcome]:
    """The answer, σ and the records after a trial."""
    old: Memory = now.memory
    lengths, started = _Lengths.of(now, trial), jnp.isfinite(old.record)
    size, pull, error = lengths.residual, lengths.pull, lengths.error
    undefined, repelling = ~jnp.isfinite(size), _heads_uphill(now, trial, lengths) & started
    halved = size <= old.record / 2
    accepted = ~undefined & ~repelling & (halved | (error <= jnp.maximum(size, pull) / 2))

    opening = lengths.residual_at_x + lengths.pull_at_x
    stepping_back = undefined & started
    setback = jnp.where(error >= 0.8 * old.least_error, 1, jnp.where(error > opening, _MINOR, 0))
    setbacks = old.setbacks + jnp.where(stepping_back, _MINOR, setback)
    hopeless = ~stepping_back & (undefined | repelling | (error > _BLOW_UP * opening))
    abandoned = ~accepted & (hopeless | (setbacks >= PATIENCE))

    growth = jnp.where(error <= pull / 10, _MOST_GROWTH, jnp.where(setbacks < 1, 10, 2))
    step_size = jnp.where(abandoned, _shrunk(now, lengths), now.step_size)
    step_size = jnp.where(accepted, _grown(now, trial, growth), step_size)
    limits = jnp.finfo(size.dtype)
    step_size = jnp.clip(step_size, limits.tiny / limits.eps, limits.max * limits.eps)

    # The half-space ⟨v, c − y⟩ ≤ 0 holds every Minty solution, so projecting on it comes nearer.
    unit = divide(trial.residual, size, 0)
    centre = jnp.where(halved, trial.y, old.centre - (unit @ (old.centre - trial.y)) * unit)
    kept_centre = jnp.where((undefined | repelling) & abandoned, now.x, old.centre)
    limit = jnp.minimum(old.growth_limit * jnp.where(accepted, 2, 1), _MOST_GROWTH)
    # A record from where all the terms were far smaller cannot be beaten here, and so lapses.
    lapsed = (old.record < _LAPSE * old.rounding) & (old.record < limits.eps**0.75 * size)
    record = jnp.where(lapsed, jnp.inf, old.record)
    memory = old._replace(
        centre=jnp.where(accepted, centre, kept_centre),
        normal=jnp.where(accepted, trial.normal, old.normal),
        residual=jnp.where(accepted, trial.residual, old.residual),
        record=jnp.where(accepted, jnp.minimum(record, size), old.record),
        least_error=jnp.where(accepted | abandoned, jnp.inf, jnp.fmin(old.least_error, error)),
        setbacks=jnp.where(accepted | abandoned, 0, setbacks),
        growth_limit=jnp.where(abandoned, _GROWTH_AFTER_FAILURE, limit),
        idle=jnp.where(accepted & (size < 0.9 * record), 0, old.idle + 1),
    )
    new = Iterate(jnp.where(accepted, trial.y, now.x), step_size, memory)
    return new, Outcome(accepted, abandoned)


def _heads_uphill(now: Iterate, trial: Trial, lengths: _Lengths) -> jax.Array:
    """Whether the step went against the operator, along which that fell: never, if it is monotone.

    Newton's steps are drawn to a cost's maxima as much as to its minima, and this turns them away.
    """
    before, direction = now.memory.residual, divide(trial.y - now.x, lengths.move, 0)
    against = before @ direction > lengths.residual_at_x / 2
    beyond_rounding = lengths.move > 256 * jnp.finfo(direction.dtype).eps * lengths.y
    return against & ((trial.residual - before) @ direction < 0) & beyond_rounding


def _grown(now: Iterate, trial: Trial, growth: jax.Array) -> jax.Array:
    """σ after a success. Beyond 1/(eps²L) it would change nothing."""
    grown = now.step_size * jnp.minimum(growth, now.memory.growth_limit)
    grown = jnp.where(now.step_size == 0, _FIRST_STEP / trial.rate, grown)
    return jnp.minimum(grown, 1 / (jnp.finfo(grown.dtype).eps ** 2 * trial.rate))


def _shrunk(now: Iterate, lengths: _Lengths) -> jax.Array:
    """σ after a failure: below what the failed step amounted to, yet enough to move x."""
    size = lengths.residual_at_x
    taken = divide(lengths.move, size, jnp.inf)
    shrunk = jnp.fmin(now.step_size, jnp.where(taken > 0, taken, jnp.inf)) / _SHRINK
    return jnp.maximum(shrunk, divide(16 * jnp.finfo(size.dtype).eps * lengths.x, size, 0))


def restarted(now: Iterate) -> Iterate:
    """The iterate for a slightly different operator: its point, normal and σ, but no records."""
    old: Memory = now.memory
    z = now.x + old.accepted_scale * old.normal
    scale = jnp.where(jnp.isinf(old.scale), jnp.inf, old.accepted_scale)
    forgotten: dict[str, Any] = {
        "record": jnp.inf,
        "least_error": jnp.inf,
        "setbacks": 0,
        "idle": 0,
    }
    return now._replace(
        memory=old._replace(z=z, last_finite=z, scale=scale, centre=now.x, **forgotten)
    )
