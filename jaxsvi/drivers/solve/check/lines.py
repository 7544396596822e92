"""The moves to try: for each player some directions, and along each a ladder of lengths."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._linear.maps import Linear
from jaxsvi._numerics.autodiff import divide, largest
from jaxsvi._numerics.batching import batched_with
from jaxsvi._numerics.probes import probe
from jaxsvi._tracing.dependence import Label, follow
from jaxsvi._tracing.program import uses
from jaxsvi.drivers.solve.check.standpoint import Standpoint

FARTHEST = 2.0**40
"""Times a point's size. A cost that still falls there is taken to fall for ever."""

_SIZES = 2.0 ** np.r_[-20, -16, -13, -10, -8, -6, -4:7, 8:17:2, 20, 24, 32, math.log2(FARTHEST)]
_SHARES = np.r_[np.arange(1, 13) / 12, 1 - 2.0 ** -np.arange(4, 13, 2)]  # of the way to the bounds
_OPEN_ROOM = 4.0  # sizes, where there is no bound
_IN_LOOPS = 2.0**10  # sizes at most, since a loop's time may grow with x
_RUNGS = 1 + 2 * (len(_SIZES) + len(_SHARES))

_WORK = 2**22  # numbers that the lines along coordinates may compute, beyond one line a player
_MOST_LINES = 32  # along one player's coordinates
_NUDGE = 2.0**-10  # of a point's size: off a kink, and past the ramp that stood for it
_DRAWS = 32  # that show a direction
_TURNS = 32  # of conjugate gradients


class Lines(NamedTuple):
    """A player's lines are its own part of each of `general`, and then some along coordinates."""

    general: jax.Array  # by (line, coordinate)
    wanted: jax.Array  # by player; false if its cost is shown to be convex

    def count(self, at: Standpoint) -> int:
        return len(self.general) + _along_coordinates(at)

    def direction(self, at: Standpoint, player: jax.Array, line: jax.Array) -> jax.Array:
        """With too many coordinates for a line each, every line moves several."""
        own, groups = at.costs.owners == player, _along_coordinates(at)
        if at.costs.most_owned == 1:
            return jnp.where(own, at.sizes, 0)
        ranks = jnp.cumsum(own) - 1 if at.costs.players > 1 else jnp.arange(len(own))
        chosen = jnp.where(ranks % groups == line - len(self.general), at.sizes, 0)
        if len(self.general):
            chosen = jnp.where(line < len(self.general), self.general[line], chosen)
        return jnp.where(own, chosen, 0)


def _along_coordinates(at: Standpoint) -> int:
    problem, program = at.mean_costs, at.mean_costs.operator.program
    made = sum(math.prod(program.avals[v].shape) for v in program.depends_on(problem.point))
    draws = 1 if all(problem.affine) else 1024
    affordable = _WORK // (_RUNGS * at.costs.players * made * draws)
    return min(max(affordable, 4), _MOST_LINES, at.costs.most_owned)


def ladder(at: Standpoint, x: jax.Array, direction: jax.Array) -> jax.Array:
    """Lengths of either sign, from tiny to the size of the set or very far. The first is 0."""
    both = jnp.stack([direction, -direction])
    room = (jnp.where(both > 0, at.bounds[1][None], at.bounds[0][None]) - x[None]) / both
    room = jnp.where(jnp.isfinite(room), room, 0).max(1)
    shares = jnp.outer(jnp.where(room > 0, room, _OPEN_ROOM), _SHARES.astype(x.dtype))
    has_loops = uses(at.costs.function.program.ops, {"while"})
    sizes = np.minimum(_SIZES, _IN_LOOPS if has_loops else FARTHEST).astype(x.dtype)
    return jnp.concatenate([np.zeros(1, x.dtype), sizes, -sizes, shares[0], -shares[1]])


def lines_from(at: Standpoint) -> Lines:
    """Towards the start, all up or down, downhill beside a kink, and where the curvature is least.

    A player with one coordinate needs none of those.
    """
    general, wanted = [at.start - at.x], jnp.ones(at.costs.players, bool)
    if at.costs.most_owned == 1:
        return Lines(at.x[None][:0], wanted)
    general.append(at.sizes)
    if not at.staged.has_solves:  # each copy of an inner solve takes long to compile
        mean = _mean_operator(at)
        if Label.KINKED in at.costs.labels:
            nudge = _NUDGE * at.sizes * jnp.abs(probe(at.x.shape, at.x.dtype))
            beside = jnp.clip(
                jnp.stack([at.x + nudge, at.x - nudge]), *(v[None] for v in at.bounds)
            )
            general += list(jnp.sign(jax.vmap(mean)(beside)) * at.sizes[None])
        if at.problem.differentiable:
            least_curved, doubtful = _by_curvature(at, jax.linearize(mean, at.x)[1])
            general += list(least_curved)
            wanted = doubtful if _is_quadratic(at) else wanted
    return Lines(jnp.nan_to_num(jnp.stack(general), posinf=0, neginf=0), wanted)


def _mean_operator(at: Standpoint) -> Linear:
    """On a few draws, with the multipliers held. Within its slack it counts as zero."""
    problem = at.problem
    draws = problem.draws(at.base.seed, problem.affordable(_DRAWS, 2**16))

    def mean(x: jax.Array) -> jax.Array:
        w = at.w.at[: len(x)].set(x)
        if not draws:
            return problem.at(w, [])[: len(x)]
        return jax.vmap(lambda draw: problem.at(w, draw))(draws).mean(0)[: len(x)]

    return mean


def _is_quadratic(at: Standpoint) -> bool:
    """Whether the curvature at one point is the curvature everywhere."""
    labels = follow(at.problem.operator.program, at.problem.point).results
    is_plain = not at.costs.labels & (Label.KINKED | Label.STOPPED)
    return is_plain and Label.CURVED not in labels and not at.problem.noisy


def _by_curvature(at: Standpoint, slope: Linear) -> tuple[jax.Array, jax.Array]:
    """Two directions, for all coordinates and for those that no bound holds; and who is in doubt.

    A player is in doubt if its curvature is negative or lost in rounding, or its terms underflow.
    """
    limits, count = jnp.finfo(at.x.dtype), len(at.x)
    scale = jnp.where(at.base.solved, jnp.sqrt(at.seen.scale[:count]), 1)
    free = (jnp.abs(at.slope) <= at.slack) | ((at.x > at.bounds[0]) & (at.x < at.bounds[1]))
    scales = jnp.stack([scale, jnp.where(free, scale, 0)])

    def of_player(directions: jax.Array, player: jax.Array) -> tuple[jax.Array, jax.Array]:
        own = at.costs.owners == player
        turns = min(at.costs.most_owned + 1, _TURNS)
        found, least, most = jax.vmap(lambda s: _least_curved(slope, s, turns))(
            jnp.where(own[None], scales, 0)
        )
        found = divide(found, largest(found / at.sizes[None])[:, None], 0)
        faint = (own & (at.terms < limits.tiny / limits.eps)).any()
        return directions + found, ~(least[0] >= limits.eps**0.5 * most[0]) | faint

    return jax.lax.scan(of_player, jnp.zeros_like(scales), jnp.arange(at.costs.players))


def _least_curved(slope: Linear, scale: jax.Array, turns: int) -> tuple[jax.Array, ...]:
    """A direction of negative or low curvature, and the least and the most curvature that was met.

    Conjugate gradients either meet a negative one, or divide a probe by the curvature.
    """

    def turn(carry: tuple) -> tuple:
        left, v, r, p, least, most = carry
        pushed = scale * slope(scale * p)
        rr, pp, bend = jnp.stack([r * r, p * p, p * pushed]).sum(1)
        new = r - rr / bend * pushed
        following = new @ new
        left = jnp.where((bend > 0) & (following > jnp.finfo(r.dtype).eps ** 2), left - 1, 0)
        v, p = jnp.where(bend > 0, v + rr / bend * p, p), new + following / rr * p
        return left, v, new, p, jnp.minimum(least, bend / pp), jnp.maximum(most, bend / pp)

    r, zero = jnp.where(scale > 0, probe(scale.shape, scale.dtype), 0), jnp.zeros((), scale.dtype)
    first = batched_with(r, (jnp.int32(turns), 0 * r, r, r, zero + jnp.inf, zero))
    _, v, _, _, least, most = jax.lax.while_loop(lambda carry: carry[0] > 0, turn, first)
    return jnp.nan_to_num(scale * v, posinf=0, neginf=0), least, most
