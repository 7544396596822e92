"""A bound on the natural residual ‖x − Π(x − F(x))‖ of the true F: the meaning of a numeric tol."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsvi._numerics.autodiff import norm, norms
from jaxsvi.oracle.staging import Staged

_MOST_STEPS = 50  # of conjugate gradients. Any number gives a valid bound, and more a tighter one


class Bound(NamedTuple):
    """The three parts, which add up."""

    measured: jax.Array
    rounding: jax.Array
    noise: jax.Array


def noise_allowance(changes: jax.Array, doubts: jax.Array) -> jax.Array:
    """From the norms of the changes in the residual when each doubt is added, and then taken off.

    Error that only presses x against a constraint changes nothing, and costs nothing.
    """
    worse = changes.reshape(2, -1).max(0, initial=0)
    return jnp.fmin(norm(worse), norm(doubts.ravel())) / max(len(doubts), 1) ** 0.5


def by_multipliers(staged: Any, w: Any, h: Any, terms: Any, slop: Any, doubts: Any) -> Bound:
    """The bound with no projection, from the `Optimality` form and its value h at w = (x, λ).

    For a feasible x and any normal vector ν there, ‖G + ν‖ bounds the natural residual. The
    multipliers of the rows that are tight, to within `slop`, give one. They may change, to take up
    what they can of each sampling error. A bound or a row that x nearly meets may lend its
    multiplier too, which adds the square root of the sum of such slacks times their multipliers.
    """
    rows, size, eps = staged.rows, staged.primal.layout.size, jnp.finfo(w.dtype).eps
    (x, multipliers), (value, slacks) = jnp.split(w, [size]), jnp.split(h, [size])
    tight = rows.equal | (slacks <= slop[size:])
    broken = jnp.where(jnp.where(rows.equal, jnp.abs(slacks), -slacks) > slop[size:], slacks, 0)
    free, pressed = (x > rows.lower) & (x < rows.upper), rows.equal | (tight & (multipliers > 0))
    pull_back = jax.vjp(rows.excess, x)[1]

    def normal(multipliers: jax.Array, counted: jax.Array) -> jax.Array:
        return pull_back(jnp.where(counted, multipliers, 0))[0]

    nearly = ~tight & (slacks < multipliers)
    value -= normal(multipliers, ~tight & ~nearly)
    room = jnp.where(value > 0, x - rows.lower, rows.upper - x)
    lent = jnp.where((room > 0) & (room < jnp.abs(value)), value, 0)
    gap = jnp.where(lent != 0, room, 0) @ jnp.abs(lent) + jnp.where(nearly, slacks, 0) @ multipliers
    value -= lent
    here = beyond_bounds(value, x, *rows.bounds)

    def change_by(error: jax.Array) -> jax.Array:
        shift = _least_squares(lambda v: jnp.where(free, normal(v, pressed), 0), slacks, -error)
        shift = jnp.where(rows.equal, shift, jnp.maximum(shift, -multipliers))
        return norm(beyond_bounds(value + error + normal(shift, pressed), x, *rows.bounds) - here)

    errors, noise = doubts[:, :size], jnp.zeros((), w.dtype)
    if len(doubts):
        noise = noise_allowance(jax.vmap(change_by)(jnp.concatenate([errors, -errors])), errors)
    # x meets its rows only to rounding, so it may be that far from its own projection.
    rounding = eps / 2 * norm(terms[:size]) + 8 * eps * norm(x)
    return Bound(norm(here) + norm(broken) + jnp.sqrt(gap), rounding, noise)


def by_projection(staged: Staged, x: Any, g: Any, terms: Any, natural: Any, noise: Any) -> Bound:
    """The bound from the natural residual itself. Rows that a bound holds add no rounding."""
    unit = jnp.finfo(x.dtype).eps / 2
    held = (staged.accuracy == 0) & (natural == 0) & (jnp.abs(g) > 4 * unit * terms)
    measured, terms, x, g = norms(natural, jnp.where(held, 0, terms), x, g)
    return Bound(measured, unit * terms + staged.accuracy * (2 * x + g), noise)


def beyond_bounds(value: jax.Array, x: jax.Array, lower: Any, upper: Any) -> jax.Array:
    """The part of an operator's value that the bounds which x is on do not take up."""
    value = jnp.where(x <= lower, jnp.minimum(value, 0), value)
    return jnp.where(x >= upper, jnp.maximum(value, 0), value)


def _least_squares(apply: Callable, like: jax.Array, b: jax.Array) -> jax.Array:
    """Some steps towards the v that brings apply(v) nearest to b."""
    back, size = jax.linear_transpose(apply, like), jnp.where(norm(b) > 0, norm(b), 1)
    found, _ = jax.scipy.sparse.linalg.cg(
        lambda v: back(apply(v))[0], back(b / size)[0], maxiter=min(2 * len(like), _MOST_STEPS)
    )
    return jnp.nan_to_num(found * size, posinf=0, neginf=0)
