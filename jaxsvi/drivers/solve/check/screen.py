"""A quick look at every line, which clears most answers.

It needs no projection. The moves keep to the bounds, and pay for any other constraint at its price.
A point at which no such move gains is a least one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsvi._core.status import Status
from jaxsvi._numerics.batching import batched_with
from jaxsvi._numerics.probes import probe
from jaxsvi._tracing.dependence import Label
from jaxsvi.drivers.solve.check.lines import Lines, ladder, lines_from
from jaxsvi.drivers.solve.check.standpoint import Standpoint
from jaxsvi.oracle.assessment import STANDARD_ERRORS
from jaxsvi.oracle.batch import Batch
from jaxsvi.oracle.cost_jumps import cost_jumps

_ROUNDINGS = 8  # of its own size that a cost may be off by
_AROUND = (8.0, 1.0, 1.0, 1 / 16)  # sizes: the lengths of the lines along which to look for jumps
_LOST = Status.DIVERGED, Status.STALLED, Status.PRECISION_LIMIT  # a better start may mend these
_TRIES = 3  # better starts


class Leads(NamedTuple):
    """What the screen saw."""

    lines: Lines
    promise: jax.Array  # by (player, line): the largest gain, if it is positive
    underflows: jax.Array  # whether a cost is too small for its changes to show
    jumps: jax.Array  # whether a draw's cost jumps
    any: jax.Array  # whether there is any of these


def screen(at: Standpoint, least_curved: jax.Array, status: jax.Array, rounds: jax.Array) -> Leads:
    """Look around the answer of a run, or around the start of one that lost its way."""
    no = jnp.asarray(False)
    jumps = _jumps_around(at) if Label.JUMPS_WITH_DRAWS in at.costs.labels else no
    if at.is_smoothed or not at.costs.can_hold:
        return Leads(Lines(at.x[None][:0]), at.x[None, :0], no, jumps, jumps)
    lines, batch = lines_from(at, least_curved), at.samples()[0]
    count = lines.count(at)
    is_lost = (rounds < _TRIES) & jnp.isin(status, jnp.array(_LOST, status.dtype))
    wanted = at.base.solved | is_lost

    def look(carry: tuple) -> tuple:
        done, promise, underflows = carry
        direction = lines.direction(at, done // count, done % count)
        gain, faint = _along(at, done // count, direction, batch)
        return done + 1, promise.at[done].set(gain), underflows | faint

    first = jnp.int32(0), jnp.zeros(at.costs.players * count, at.x.dtype), no
    _, promise, underflows = jax.lax.while_loop(
        lambda carry: wanted & (carry[0] < len(carry[1])), look, batched_with((at.w, status), first)
    )
    any_lead = (promise > 0).any() | underflows | jumps
    return Leads(lines, promise.reshape(-1, count), underflows, jumps, any_lead)


def _along(at: Standpoint, player: jax.Array, direction: jax.Array, batch: Batch | None) -> tuple:
    """The largest gain along one line, and whether the cost underflows there."""
    limits, lengths = jnp.finfo(at.x.dtype), ladder(at, at.x, direction)
    points = jnp.clip(at.x[None] + jnp.outer(lengths, direction), *(v[None] for v in at.bounds))
    values = at.values(points, player, batch)
    change = jnp.abs(values - values[:1]).mean(1)
    underflows = ((change == 0) | (jnp.abs(lengths) > 1)).all()
    underflows &= ((change > 0) & (change < limits.tiny / limits.eps)).any()

    charges = at.charges(points) - (points - points[:1]) @ at.force
    sizes = jnp.abs(values).mean(1) + jnp.abs(charges)
    rounding = _ROUNDINGS * limits.eps * (sizes + sizes[0])
    gains = at.gains(points, values + charges[:, None], rounding, STANDARD_ERRORS)
    # A cost's terms may cancel. They are about as large as those of its slope, times x.
    of_terms = limits.eps * jnp.where(at.costs.owned_by(player), at.terms, 0) @ jnp.abs(at.x)
    return jnp.maximum(gains.sure - of_terms, gains.hidden).max(), underflows


def _jumps_around(at: Standpoint) -> jax.Array:
    reach = jnp.outer(jnp.array(_AROUND, at.x.dtype), at.sizes)
    moves = reach * probe(reach.shape, reach.dtype)
    ends = jnp.vstack([at.start, at.x[None] + moves, at.x[None] - moves])
    ends = jax.lax.map(lambda end: at.staged.enter(end)[0], ends)
    return cost_jumps(at.staged, at.x, ends, at.base.seed)
