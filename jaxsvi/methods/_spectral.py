"""Projected steps of Barzilai and Borwein's length, for as long as they gain quickly.

    y = Π(x − tG(x)),    and then t = ⟨Δx, ΔG⟩ / ⟨ΔG, ΔG⟩ over the coordinates that moved.

A step costs one evaluation, so on a well-conditioned problem dozens end before one factorisation
would. They have no safeguard: where they fail, their point is thrown away.
Source, unchecked: "Two-point step size gradient methods" (1988).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsvi._linear.splitting import Splitting
from jaxsvi._numerics.autodiff import choose, divide, xp_of
from jaxsvi._numerics.loops import STRAGGLERS, iterate_members

_PATIENCE = 32  # steps without a tenfold gain. At that rate Newton's would take about as long
_IN_A_BATCH = 128  # the same, where Newton's steps would be taken for one member at a time
_KEPT = 1e-3  # of the first residual: a point that good is worth more than the start
_MEASURABLE = 8  # roundings of x. Over a shorter move ΔG is mostly rounding
_SETTLING = 8  # steps that follow such a move, with the shortest t so far. Longer ones would jitter


class Start(NamedTuple):
    x: jax.Array
    value: jax.Array  # of the operator
    length: jax.Array  # t; 0 if it is not known yet
    warm: Any
    enough: jax.Array  # by row, the residual that ends the sweep
    tol: Any  # and the norm that does
    most: Any  # steps


class Sweep(NamedTuple):
    """Where the steps have led."""

    x: jax.Array
    length: jax.Array
    residual: jax.Array  # (x − Π(x − tG(x)))/t
    calls: Any  # of the operator
    succeeded: Any


class _Carry(NamedTuple):
    x: jax.Array
    value: jax.Array
    length: jax.Array
    shortest: jax.Array
    warm: Any
    steps: Any
    first: Any  # ‖residual‖² after the first move
    size: Any  # and now; −1 if it is small enough
    mark: Any  # and at the last tenfold gain
    last_step: Any  # unless there is another


def sweep(mean: Callable, project: Callable, start: Start, patience: int = _PATIENCE) -> Sweep:
    """Step until the residual is small enough, x stands still, or the gains are slow."""
    xp, eps = xp_of(start.x), float(np.finfo(start.x.dtype).eps)

    def turn(old: _Carry) -> _Carry:
        z = old.x - old.length * old.value
        y, warm = project(z, old.warm)
        value = mean(y)
        residual, move = value + (z - y) * (1 / old.length), y - old.x
        change = xp.where(move == 0, 0, value - old.value)
        size, moved, extent = residual @ residual, move @ move, y @ y
        is_enough = (xp.abs(residual) <= start.enough).all() | (size < start.tol**2)
        measurable = moved > (_MEASURABLE * eps) ** 2 * extent
        safe = xp.where(old.shortest < xp.inf, old.shortest, old.length)
        t = xp.where(measurable, divide(move @ change, change @ change, 0), safe)
        going = ~is_enough & (moved > (eps / 4) ** 2 * extent) & (t > 0) & xp.isfinite(t + size)
        gained, steps = size <= old.mark / 100, old.steps + 1
        sizes = xp.where(steps == 1, size, old.first), xp.where(is_enough, -1, size)
        mark, last_step = choose(gained, (size, steps + patience), (old.mark, old.last_step))
        last_step = xp.where(measurable, last_step, xp.minimum(last_step, steps + _SETTLING))
        lengths = t, xp.minimum(t, old.shortest)
        return _Carry(y, value, *lengths, warm, steps, *sizes, mark, xp.where(going, last_step, 0))

    def more(now: _Carry) -> jax.Array:
        return now.steps < xp.minimum(now.last_step, start.most)

    # The first move is long enough to measure a slope by, and too short to do harm.
    extent, steps, unknown = start.x @ start.x, np.int32(0), start.length + xp.inf
    opening = start.value @ start.value
    trial = xp.sqrt(divide(xp.where(extent > 0, extent, 1), opening, 1))
    length = xp.where(start.length > 0, start.length, eps ** (1 / 3) * trial)
    sizes = unknown, unknown, unknown
    first = _Carry(start.x, start.value, length, unknown, start.warm, steps, *sizes, steps + 1)
    last = iterate_members(more, turn, first, STRAGGLERS)
    t = xp.where(last.length > 0, last.length, length)
    residual = (last.x - project(last.x - t * last.value, last.warm)[0]) / t
    succeeded = (last.size < 0) | (last.size < _KEPT**2 * xp.minimum(last.first, opening))
    return Sweep(last.x, t, residual, last.steps, succeeded)


def sweep_by_splitting(splitting: Splitting, project: Callable, start: Start) -> Sweep:
    """The same steps on the residual of a splitting, which has no constraints.

    Where the operator is far from symmetric, that takes a quarter as many of them.
    """
    opening, xp = start.value / splitting.shift, xp_of(start.x)

    def residual(u: jax.Array) -> jax.Array:
        y, _ = project(z := start.x + (u - opening), start.warm)
        # A move that x would round away keeps its digits, so a second sweep refines the first.
        return splitting.residual(xp.where(y == z, u - opening, y - start.x), u)

    goals = dict(enough=start.enough / 2, tol=start.tol / 2)  # G's residual is (I + M/c)r
    zero = xp.zeros_like(start.x)
    own = start._replace(x=zero, value=residual(zero), length=1 / splitting.shift, **goals)
    found = sweep(residual, lambda u, warm: (u, warm), own, _IN_A_BATCH)
    x, _ = project(start.x + (found.x - opening), start.warm)
    return found._replace(x=x, calls=found.calls + len(x))
