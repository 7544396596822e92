"""Points that meet explicit constraints, by a sequence of quadratic programs.

Each step solves the optimality conditions with the constraints linearised, so affine ones take one
step and another for rounding. For curved ones it is halved until an exact penalty falls.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsvi._linear.backend import Dense
from jaxsvi._linear.complementarity import Linearised, solve_linearised
from jaxsvi._linear.system import Options, as_fixed_point, explicit
from jaxsvi._tracing.closure import Closure
from jaxsvi.sets._points import epsilon
from jaxsvi.sets.box import clip, crossed
from jaxsvi.sets.constraints import Constraints

_STEPS = 200  # from far outside a quadratic constraint, each halves the distance
_PENALTY = 1.5  # times the multipliers: over 1 to be exact, and under 2 to let full steps pass
_SHORTEST = 2.0**-30


def feasible_point(rows: Constraints, x: jax.Array, backend: Dense) -> jax.Array:
    """x if it is feasible, or else a feasible point near it; NaN if none is found.

    Near is meant in the constraints' own units, so the answer is the same whatever the user's are.
    """
    return _descend(rows, x, 0, backend)[: len(x)]


def nearest(rows: Constraints, x: jax.Array) -> jax.Array:
    """The Euclidean projection of x, differentiable; NaN if none is found."""
    w = nearest_with_multipliers(rows, x, Dense(guesses_in_batch=True))
    bounds = rows.with_multipliers()

    def step(w: jax.Array) -> jax.Array:
        return clip(w - _conditions(rows, w, w[: len(x)] - x), *bounds)

    return as_fixed_point(step, w, Options(multipliers=rows.count))[: len(x)]


def nearest_with_multipliers(rows: Constraints, x: jax.Array, backend: Dense) -> jax.Array:
    """The projection followed by its multipliers, with no derivative."""
    return _descend(rows, x, 1, backend)


def _conditions(rows: Constraints, w: jax.Array, gradient: jax.Array) -> jax.Array:
    pushed, slacks = rows.lagrangian(w[: len(gradient)], w[len(gradient) :])
    return jnp.concatenate([gradient + pushed, slacks])


def _descend(rows: Constraints, x: jax.Array, pull: int, backend: Dense) -> jax.Array:
    """Minimise pull·‖y − x‖²/2 over the set. With no pull, take the shortest steps into it."""
    excess: Any = Closure.capture(rows.excess, x)
    excess, bounds, x = jax.lax.stop_gradient((excess, rows.bounds, x))
    rows = rows._replace(excess=excess, lower=bounds[0], upper=bounds[1])
    size, eps, none = len(x), epsilon(x.dtype), jnp.zeros(rows.count, x.dtype)
    proximal = jnp.concatenate([jnp.full_like(x, 1 - pull), none])

    def step(carry: tuple) -> tuple:
        w, _, last, count = carry
        w = w if pull else jnp.concatenate([w[:size], none])
        value, slope = jax.linearize(lambda w: _conditions(rows, w, pull * (w[:size] - x)), w)
        given = Linearised(w, value, *rows.with_multipliers(), proximal)
        found = solve_linearised(backend, explicit(slope, w), given)
        new = found.point
        if rows.curved:
            weights = _PENALTY * jnp.abs(new[size:])

            def penalty(y: jax.Array) -> jax.Array:
                over = jnp.where(rows.equal, jnp.abs(excess(y)), jnp.maximum(excess(y), 0))
                return pull * (y - w[:size]) @ ((y + w[:size]) / 2 - x) + weights @ over

            slack = eps**0.5 * (weights @ (1 / found.rows[size:]))
            new = _backtracked(lambda v: penalty(v[:size]) <= penalty(w[:size]) + slack, w, new)
        move = jnp.abs((found.point - w) / found.columns)[:size].max()
        settled = (move <= eps) | ((move <= eps**0.5) & (move >= last / 2))
        new = jnp.where(found.solved & jnp.isfinite(value).all(), new, jnp.nan)
        return new, settled | jnp.isnan(new[0]), move, count + 1

    y = jnp.where(crossed(*rows.bounds), jnp.nan, clip(x, *rows.bounds))
    first = jnp.concatenate([y, none]), False, jnp.asarray(jnp.inf, x.dtype), 0
    w, settled, *_ = jax.lax.while_loop(lambda c: ~c[1] & (c[3] < _STEPS), step, first)
    return jnp.where(settled, w, jnp.nan)


def _backtracked(passes: Callable, old: jax.Array, new: jax.Array) -> jax.Array:
    def at(share: jax.Array) -> jax.Array:
        return jnp.where(share == 1, new, old + share * (new - old))

    one = jnp.ones((), old.dtype)
    return at(jax.lax.while_loop(lambda s: ~passes(at(s)) & (s > _SHORTEST), lambda s: s / 2, one))
