"""A better point, by feasible moves whose gains are sure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._numerics.autodiff import largest
from jaxsvi._numerics.batching import batched_with
from jaxsvi.drivers.solve.check.curvature import is_quadratic
from jaxsvi.drivers.solve.check.lines import FARTHEST, ladder
from jaxsvi.drivers.solve.check.screen import Leads
from jaxsvi.drivers.solve.check.standpoint import Standpoint
from jaxsvi.oracle.batch import Batch
from jaxsvi.oracle.rounding import mean_magnitudes

_ERRORS = 6.0  # standard errors. Student's t passes so many once in 80,000 times
_ERRORS_TO_CHOOSE = 2.0  # on the few draws, since the whole sample then judges the choice
_ROUNDINGS = 4  # of its terms that a cost may be off by
_MOST_SOLVED = 8  # lines to follow, where each projection takes a solver
_PROJECTED = np.array([0, 1 / 16, -1 / 16, 2, -2, 256, -256])  # lengths, for a set that is no box
_SHARES = np.r_[2.0 ** np.r_[-16, -12, -9, -7:-2], np.arange(2, 9) / 8]  # of the way to each
_NUDGE = 4  # roundings. With more, a sum of small squares would seem to have no digits
_BEYOND = 2**12  # times a move: so far that a curvature which rounding hides there is none
_CLEARLY = 32  # roundings
_PROBES = 16  # draws that show the size of a cost's terms


class Better(NamedTuple):
    """Where the moves led."""

    x: jax.Array
    found: jax.Array  # whether any gained
    hidden: jax.Array  # whether one would gain, along which rounding hides the slope
    endless: jax.Array  # whether one gained most at the farthest length


def improve(at: Standpoint, leads: Leads) -> Better:
    """Follow each line of each player that has a lead, the most promising first.

    Every move starts where the last one ended.
    """
    count, no, (few, whole) = leads.promise.shape[1], jnp.asarray(False), at.samples()
    if count == 0:
        return Better(at.x, no, no, no)
    has_lead = (leads.promise > 0).any(1, keepdims=True)
    waiting = jnp.where(has_lead, jnp.maximum(leads.promise, 0), -1).ravel()
    most = len(waiting) if at.staged.has_closed_form else _MOST_SOLVED

    def follow(carry: tuple) -> tuple:
        done, waiting, now = carry
        player, line = divmod(chosen := waiting.argmax(), count)
        direction = leads.lines.direction(at, player, line)
        pair = _best_move(at, now.x, player, direction, few)
        beyond = pair[0] + _BEYOND * largest(pair[1] - pair[0]) / largest(direction) * direction
        points = jnp.vstack([pair, beyond]) if is_quadratic(at.staged, at.costs) else pair
        values, rounding = _costs(at, points, player, whole), _rounding(at, points, player)
        gains = at.gains(points, values, rounding, _ERRORS)
        # A parabola that clearly rises has one least point. Rounding may hide that too.
        rises = (values[-1] - values[0]).mean() > _CLEARLY * rounding[-1]
        hidden = gains.hidden[1] + jnp.where(rises, rounding[1], 0) > 0
        sure, far = gains.sure[1] > 0, largest((pair[1] - pair[0]) / at.sizes) >= FARTHEST / 4
        better = Better(
            jnp.where(sure, pair[1], now.x),
            now.found | sure,
            now.hidden | hidden,
            now.endless | (sure & far),
        )
        return done + 1, waiting.at[chosen].set(-1), better

    def more(carry: tuple) -> jax.Array:
        return (carry[0] < most) & (carry[1] >= 0).any() & ~carry[2].endless

    first = batched_with((at.w, waiting), (jnp.int32(0), waiting, Better(at.x, no, no, no)))
    return jax.lax.while_loop(more, follow, first)[2]


def _best_move(
    at: Standpoint, x: jax.Array, player: jax.Array, direction: jax.Array, batch: Batch | None
) -> jax.Array:
    """Its two ends. If one on the ladder gains, a second pass tries even steps up to twice that.

    Beyond a box, a projection is costly and is inexact from afar. So only a few points are brought
    into the set, and the first pass looks along the straight ways to those.
    """
    lengths, shares = ladder(at, x, direction), np.ones(1, x.dtype)
    if at.staged.accuracy > 0:
        lengths, shares = jnp.asarray(_PROJECTED, x.dtype), _SHARES.astype(x.dtype)
    even = np.arange(len(lengths), dtype=x.dtype) / (len(lengths) // 2)

    def climb(carry: tuple) -> tuple:
        passes, moves, _, _ = carry
        ends = _placed(at, x[None] + moves, player)
        ways = ends[:1, None] * (1 - shares[None, :, None]) + ends[1:, None] * shares[None, :, None]
        points = jnp.vstack([ends[:1], ways.reshape(-1, len(x))])
        values = _costs(at, points, player, batch)
        rounding = _ROUNDINGS * jnp.finfo(x.dtype).eps * jnp.abs(values).mean(1)
        gain = jnp.maximum(*at.gains(points, values, rounding, _ERRORS_TO_CHOOSE))
        is_end = np.arange(len(points)) % len(shares) == 0
        best = jnp.where(is_end | (passes == 0), gain, -jnp.inf).argmax()
        pair = jnp.stack([points[0], points[best]])
        return passes + 1, jnp.outer(even, points[best] - x), pair, gain[best] > 0

    first = jnp.int32(0), jnp.outer(lengths, direction), jnp.stack([x, x]), jnp.asarray(True)
    first = batched_with((at.w, x, direction), first)
    return jax.lax.while_loop(lambda carry: (carry[0] < 2) & carry[3], climb, first)[2]


def _placed(at: Standpoint, points: jax.Array, player: jax.Array) -> jax.Array:
    """Each in the set; NaN if that would move a rival."""

    def entered(y: jax.Array) -> jax.Array:
        return at.problem.enter(y)[0][: len(y)]

    points = at.each(entered, points) if at.staged.has_closed_form else jax.lax.map(entered, points)
    own, still = at.costs.owned_by(player), 16 * jnp.finfo(points.dtype).eps * at.sizes
    alone = (own[None] | (jnp.abs(points - points[:1]) <= still[None])).all(1)
    return jnp.where(alone[:, None], jnp.where(own[None], points, points[:1]), jnp.nan)


def _costs(at: Standpoint, points: jax.Array, player: jax.Array, batch: Batch | None) -> jax.Array:
    """A move that breaks a constraint by its rounding pays for that. None is paid for room."""
    values, charges = at.values(points, player, batch), at.charges(points)
    excess = at.each(lambda y: at.own_limits(y, points[0]), points)
    allowed = (excess <= jnp.maximum(excess[:1], 0)).all(1)
    return values + jnp.where(allowed, jnp.maximum(charges - charges[0], 0), jnp.nan)[:, None]


def _rounding(at: Standpoint, points: jax.Array, player: jax.Array) -> jax.Array:
    """Of each change in cost. A point that a steep ramp holds at a kink has half the digits."""
    problem, eps = at.mean_costs, jnp.finfo(points.dtype).eps
    draws = problem.draws(at.base.seed, problem.affordable(_PROBES, 2**14))

    def terms(y: jax.Array, least: jax.Array) -> jax.Array:
        return mean_magnitudes(problem, y, draws, least, _NUDGE)[player]

    steep = jnp.asarray(bool(at.base.widths) and at.base.widths.are_steep)
    sizes = jax.vmap(terms)(points, jnp.zeros_like(points).at[0].set(jnp.where(steep, at.sizes, 0)))
    return _ROUNDINGS * eps * (sizes[0] + sizes) + jnp.where(steep, eps**0.5 * sizes[0], 0)
