"""Where each player's cost curves least, by conjugate gradients on its own coordinates."""

import functools
from typing import NamedTuple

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


def may_be_convex(staged: Staged, costs: Costs) -> bool:
    """Whether the costs are shown to be convex, or are quadratic, so that one point tells."""
    return costs.is_convex or is_quadratic(staged, costs)


def is_quadratic(staged: Staged, costs: Costs) -> bool:
    is_smooth = not costs.labels & (Label.KINKED | Label.STOPPED)
    return is_smooth and staged.is_affine_in_x


class Curvature(NamedTuple):
    """What conjugate gradients saw."""

    least_curved: jax.Array  # two directions: for all coordinates, and for those off their bounds
    shows_least: jax.Array  # whether the costs are convex, and rounding hides no curvature or slope


def curvature(at: Standpoint) -> Curvature:
    """With no directions if it cannot be had. Each copy of an inner solve is slow to compile."""
    if not at.problem.differentiable or at.staged.has_solves:
        return Curvature(at.x[None][:0], jnp.asarray(False))
    limits, slope = jnp.finfo(at.x.dtype), jax.linearize(at.operator, at.x)[1]
    free = (jnp.abs(at.slope) <= at.slack) | ((at.x > at.bounds[0]) & (at.x < at.bounds[1]))

    def add(player: jax.Array, others: Curvature) -> Curvature:
        movers = jnp.stack([own := at.costs.owned_by(player), own & free])
        found, least, most = jax.vmap(functools.partial(_conjugate_gradients, at, slope))(movers)
        is_curved = least[0] >= limits.eps**0.5 * most[0]
        return Curvature(others.least_curved + at.to_size(found), others.shows_least & is_curved)

    has_digits = (at.terms >= limits.tiny / limits.eps).all()
    none = Curvature(jnp.zeros((2, len(at.x)), at.x.dtype), has_digits)
    seen = jax.lax.fori_loop(0, at.costs.players, add, none)
    # As a constant, so that XLA drops the loop wherever the directions go unused too.
    return (
        seen
        if may_be_convex(at.staged, at.costs)
        else seen._replace(shows_least=jnp.asarray(False))
    )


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
