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

from jaxsvi._numerics.autodiff import bounded_while, divide, without_derivative, xp_of
from jaxsvi._numerics.loops import iterate

_PATIENCE = 32  # steps without a tenfold gain. At that rate Newton's would take about as long
_MOST_STEPS = 16 * _PATIENCE  # for all the digits of a float64
_KEPT = 1e-3  # of the first residual: a point that good is worth more than the start
_MEASURABLE = 8  # roundings of x. Over a shorter move ΔG is mostly rounding, and t stays as it is


class Sweep(NamedTuple):
    """Where the steps have led."""

    x: jax.Array
    length: jax.Array  # t; 0 if it is not known yet
    residual: jax.Array  # the operator plus a normal vector
    succeeded: Any


class _Carry(NamedTuple):
    sweep: Sweep
    value: jax.Array
    warm: Any
    steps: Any
    first: Any  # ‖residual‖² after the first move
    mark: Any  # and at the last tenfold gain
    idle: Any
    going: Any


def sweep(
    mean: Callable,
    project: Callable,
    x: jax.Array,
    length: jax.Array,
    warm: Any,
    enough: jax.Array,
    most: Any,
) -> tuple[Sweep, jax.Array]:
    """Step until each row is within `enough`, x stands still, the gains are slow, or `most` times.

    Also returns the number of steps, each of which is one call of the operator.
    """
    xp, eps = xp_of(x), float(np.finfo(x.dtype).eps)

    def turn(old: _Carry) -> _Carry:
        # The first turn has no value to move by, and so finds that of the start.
        x, t, started = old.sweep.x, old.sweep.length, old.steps > 0
        z = x - t * old.value
        y, warm = project(z, old.warm)
        value = mean(y)
        residual, move = value + divide(z - y, t, 0), y - x
        change = xp.where(move == 0, 0, value - old.value)
        size, moved, extent = residual @ residual, move @ move, y @ y

        measurable = moved > (_MEASURABLE * eps) ** 2 * extent
        t = xp.where(measurable, divide(move @ change, change @ change, 0), t)
        # The first move is long enough to measure a slope by, and too short to do harm.
        trial = eps ** (1 / 3) * xp.sqrt(divide(xp.where(extent > 0, extent, 1), size, 1))
        t = without_derivative(xp.where(started, t, xp.where(length > 0, length, trial)))

        first = xp.where(old.steps == 1, size, old.first)
        gained = size <= old.mark / 100
        idle = xp.where(gained, 0, old.idle + 1)
        is_enough = (xp.abs(residual) <= enough).all()
        still = started & (moved <= (eps / 4) ** 2 * extent)
        going = ~is_enough & ~still & (idle < _PATIENCE) & (t > 0) & xp.isfinite(t + size)
        found = Sweep(y, t, residual, is_enough | (size < _KEPT**2 * first))
        mark = xp.where(gained, size, old.mark)
        return _Carry(found, value, warm, old.steps + 1, first, mark, idle, going)

    def more(now: _Carry) -> jax.Array:
        return now.going & (now.steps < most)

    zero, count = xp.zeros_like(x), np.int32(0)
    start = Sweep(x, 0 * length, zero, np.False_)
    first = _Carry(start, zero, warm, count, 0 * length, length + xp.inf, count, np.True_)
    last = iterate(more, turn, first) if xp is np else bounded_while(more, turn, first, _MOST_STEPS)
    return last.sweep, last.steps
