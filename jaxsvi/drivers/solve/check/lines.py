"""The moves to try: for each player some directions, and along each a ladder of lengths."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._numerics.autodiff import divide, largest
from jaxsvi._numerics.batching import batched_with
from jaxsvi._numerics.probes import probe
from jaxsvi._tracing.dependence import Label
from jaxsvi._tracing.program import uses
from jaxsvi.drivers.solve.check.standpoint import Standpoint

FARTHEST = 2.0**40
"""Times a point's size. A cost that still falls there is taken to fall for ever."""

_SIZES = 2.0 ** np.r_[-20, -16, -13, -10, -8, -6, -4:7, 8:17:2, 20, 24, 32, math.log2(FARTHEST)]
_SHARES = np.r_[np.arange(1, 12) / 12, 1 - 2.0 ** -np.arange(4, 13, 2), 1]  # of the way to a bound
_OPEN_ROOM = 4.0  # sizes, where there is no bound
_IN_LOOPS = 2.0**10  # sizes at most, since a loop's time may grow with x
_RUNGS = 1 + 2 * (len(_SIZES) + len(_SHARES))

_WORK = (
    2**24
)  # numbers that the lines along coordinates may compute; or one ladder, before it thins
_FEW, _MOST_LINES = 4, 32  # along one player's coordinates
_NUDGE = 2.0**-10  # of a point's size: off a kink, and past the ramp that stood for it
_TURNS = 48  # of the search for a way downhill


class Lines(NamedTuple):
    """A player's lines are its own part of each of `general`, and then some along coordinates."""

    general: jax.Array  # by (line, coordinate)

    def count(self, at: Standpoint) -> int:
        return len(self.general) + _along_coordinates(at)

    def direction(self, at: Standpoint, player: jax.Array, line: jax.Array) -> jax.Array:
        """With too many coordinates for a line each, every line moves several."""
        own, groups = at.costs.owned_by(player), _along_coordinates(at)
        if at.costs.most_owned == 1:
            return jnp.where(own, at.sizes, 0)
        ranks = jnp.cumsum(own) - 1 if at.costs.players > 1 else jnp.arange(len(own))
        chosen = jnp.where(
            ranks.astype(line.dtype) % groups == line - len(self.general), at.sizes, 0
        )
        chosen = jnp.where(line < len(self.general), self.general[line], chosen)
        return jnp.where(own, chosen, 0)


def _along_coordinates(at: Standpoint) -> int:
    affordable = _WORK // (_RUNGS * at.costs.players * at.work)
    least = _FEW if at.costs.most_owned <= _MOST_LINES else 1
    return min(max(affordable, least), _MOST_LINES, at.costs.most_owned)


def ladder(at: Standpoint, x: jax.Array, direction: jax.Array) -> jax.Array:
    """Lengths of either sign, from tiny to the size of the set or very far. The first is 0."""
    both = jnp.stack([direction, -direction])
    room = (jnp.where(both > 0, at.bounds[1][None], at.bounds[0][None]) - x[None]) / both
    room = jnp.where(jnp.isfinite(room), room, 0).max(1)
    rungs = slice(None, None, -1 if _RUNGS * at.work <= _WORK else -3)
    shares = jnp.where(room > 0, room, _OPEN_ROOM)[:, None] * _SHARES[None, rungs].astype(x.dtype)
    has_loops = uses(at.costs.function.program.ops, {"while"})
    sizes = np.minimum(_SIZES[rungs], _IN_LOOPS if has_loops else FARTHEST).astype(x.dtype)
    return jnp.concatenate([np.zeros(1, x.dtype), sizes[::-1], -sizes[::-1], shares[0], -shares[1]])


def lines_from(at: Standpoint, least_curved: jax.Array) -> Lines:
    """Towards the start, all up or down, downhill beside a kink, and where the curvature is least.

    A player with one coordinate needs none of those.
    """
    if at.costs.most_owned == 1:
        return Lines(at.x[None][:0])
    general = [at.start - at.x, at.sizes]
    if Label.KINKED in at.costs.labels and not (at.costs.is_convex or at.staged.has_solves):

        def add(player: jax.Array, others: jax.Array) -> jax.Array:
            return others + at.to_size(_downhill(at, at.costs.owned_by(player)))

        general.append(jax.lax.fori_loop(0, at.costs.players, add, jnp.zeros_like(at.x)))
    return Lines(jnp.vstack([*general, least_curved]))


def _downhill(at: Standpoint, own: jax.Array) -> jax.Array:
    """Against the least mix of the gradients beside x, which at a kink is the way along its ridge.

    Each turn looks a little way down, and mixes in the gradient there if that way rises. This is
    Wolfe's method of conjugate subgradients (1975, unchecked).
    """
    (lower, upper), sizes = at.bounds, jnp.where(own, at.sizes, 0)
    inward = (at.x <= lower).astype(sizes.dtype) - (at.x >= upper).astype(sizes.dtype)
    aside = probe(at.x.shape, at.x.dtype) / 64  # or a look along a ridge would land on it
    aside = jnp.where(inward == 0, aside, inward * jnp.abs(aside))

    def descent(gradient: jax.Array) -> jax.Array:
        return jnp.where(inward * gradient > 0, 0, -gradient)

    def turn(carry: tuple) -> tuple:
        done, mix, _ = carry
        way = descent(mix)
        nudge = _NUDGE * sizes * (divide(way, largest(way), 0) + aside)
        gradient = sizes * at.operator(jnp.clip(at.x + nudge, lower, upper))
        change = jnp.where((way != 0) | (inward == 0), gradient - mix, 0)
        share = jnp.where(done == 0, 1, jnp.clip(divide(way @ change, change @ change, 0), 0, 1))
        falls = (done > 0) & ~(gradient @ way > -(way @ way) / 2)
        return done + 1, jnp.where(falls, mix, mix + share * (gradient - mix)), falls

    first = batched_with((at.w, own), (jnp.int32(0), 0 * sizes, jnp.asarray(False)))
    mix = jax.lax.while_loop(lambda carry: (carry[0] < _TURNS) & ~carry[2], turn, first)[1]
    return sizes * descent(mix)
