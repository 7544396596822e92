"""Where each player's cost curves least, by conjugate gradients on its own coordinates."""

import jax
import jax.numpy as jnp

from jaxsvi._linear.maps import Linear
from jaxsvi._numerics.batching import batched_with
from jaxsvi._numerics.probes import probe
from jaxsvi._tracing.dependence import Label
from jaxsvi.drivers.solve.check.standpoint import Standpoint
from jaxsvi.oracle.costs import Costs
from jaxsvi.oracle.staging import Staged

_TURNS = 32


def has_curvature(at: Standpoint) -> bool:
    """Whether it can be had. Each copy of an inner solve takes long to compile."""
    return at.problem.differentiable and not at.staged.has_solves


def may_be_convex(staged: Staged, costs: Costs) -> bool:
    """Whether the costs are shown to be convex, or are quadratic, so that one point tells."""
    return costs.is_convex or is_quadratic(staged, costs)


def is_quadratic(staged: Staged, costs: Costs) -> bool:
    is_smooth = not costs.labels & (Label.KINKED | Label.STOPPED)
    return is_smooth and staged.is_affine_in_x


def shown_least(at: Standpoint) -> jax.Array:
    """Whether the costs are convex, and neither curvature nor slope is lost in rounding."""
    if not (may_be_convex(at.staged, at.costs) and has_curvature(at)):
        return jnp.asarray(False)
    limits, slope = jnp.finfo(at.x.dtype), jax.linearize(at.operator, at.x)[1]

    def is_curved(player: jax.Array) -> jax.Array:
        _, least, most = _conjugate_gradients(at, slope, at.costs.owned_by(player))
        return least >= limits.eps**0.5 * most

    players = jnp.arange(at.costs.players)
    curved = jax.lax.map(is_curved, players) if len(players) > 1 else is_curved(players[0])
    return curved.all() & (at.terms >= limits.tiny / limits.eps).all()


def least_curved(at: Standpoint) -> jax.Array:
    """Two directions: for all coordinates, and for those that no bound holds."""
    slope = jax.linearize(at.operator, at.x)[1]
    free = (jnp.abs(at.slope) <= at.slack) | ((at.x > at.bounds[0]) & (at.x < at.bounds[1]))

    def directions(own: jax.Array) -> jax.Array:
        movers = jnp.stack([own, own & free])
        return jax.vmap(lambda moves: _conjugate_gradients(at, slope, moves)[0])(movers)

    return at.by_player(directions, jnp.stack([at.x, at.x]))


def _conjugate_gradients(at: Standpoint, slope: Linear, moves: jax.Array) -> tuple[jax.Array, ...]:
    """A direction of negative or low curvature, and the least and the most curvature that was met.

    The steps either meet a negative one, or divide a probe by the curvature.
    """

    def turn(carry: tuple) -> tuple:
        left, v, r, p, least, most = carry
        pushed = jnp.where(moves, slope(p), 0)
        rr, pp, bend = jnp.stack([r * r, p * p, p * pushed]).sum(1)
        new = r - rr / bend * pushed
        following = new @ new
        left = jnp.where((bend > 0) & (following > jnp.finfo(r.dtype).eps), left - 1, 0)
        v, p = jnp.where(bend > 0, v + rr / bend * p, p), new + following / rr * p
        return left, v, new, p, jnp.minimum(least, bend / pp), jnp.maximum(most, bend / pp)

    r, zero = jnp.where(moves, probe(at.x.shape, at.x.dtype), 0), jnp.zeros((), at.x.dtype)
    turns = jnp.int32(min(at.costs.most_owned + 1, _TURNS))
    first = batched_with((at.w, moves), (turns, 0 * r, r, r, zero + jnp.inf, zero))
    _, v, _, _, least, most = jax.lax.while_loop(lambda carry: carry[0] > 0, turn, first)
    return v, least, most
