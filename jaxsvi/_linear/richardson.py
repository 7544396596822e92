"""Richardson's iteration with Barzilai and Borwein's steps, for a well-conditioned map.

The steps are first chosen on a fixed trial vector, which no singular map could solve, and the
right-hand side takes the same ones. That treats its small parts as well as its large ones. Once the
trial has shown the map to be regular, the right-hand side may finish alone, at half the cost.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsvi._linear.maps import Linear
from jaxsvi._numerics.autodiff import divide, overall_size
from jaxsvi._numerics.loops import STRAGGLERS, iterate_members
from jaxsvi._numerics.probes import probe

_PATIENCE = 24  # steps without a tenfold gain, after which a factorisation is likely quicker
_REGULAR = 1e-4  # of the trial's residual. With more left, a singular map might pass by chance


class _Carry(NamedTuple):
    x: jax.Array  # for the last of the sides
    residuals: list[jax.Array]  # the steps are chosen on the first
    length: Any
    size: Any  # its square
    mark: Any  # and that at the last tenfold gain
    idle: Any


def finest(dtype: Any) -> float:
    """The least relative residual to which an iteration solves."""
    return max(16 * float(jnp.finfo(dtype).eps), 1e-11)


def richardson(
    apply: Linear, b: jax.Array, rtol: Any, held: Any = False
) -> tuple[jax.Array, jax.Array]:
    """The solution to a relative residual, or to every digit if that is 0; and whether it is one.

    The `held` entries are zero in b, and the map keeps them so.
    """
    trial, scale = jnp.where(held, 0, probe(b.shape, b.dtype)), overall_size(b)
    b, of_trial = b / scale, jnp.where(rtol > 0, _REGULAR, finest(b.dtype)).astype(b.dtype)
    goal = of_trial**2 * (trial @ trial)
    both = _steps(apply, 0 * b, [trial, b], 0 * scale, goal)
    is_regular, goal = both.size <= goal, jnp.maximum(rtol, finest(b.dtype)) ** 2 * (b @ b)
    own = _steps(
        apply, both.x, both.residuals[1:], both.length, jnp.where(is_regular, goal, jnp.inf)
    )
    return scale * own.x, is_regular & (own.size <= goal)


def _steps(apply: Linear, x: jax.Array, residuals: list, length: Any, goal: Any) -> _Carry:
    def turn(old: _Carry) -> _Carry:
        images = list(map(apply, old.residuals))
        best = divide(old.residuals[0] @ images[0], images[0] @ images[0], 0)
        # The step that would have been best one turn earlier, which avoids a zigzag.
        t = jnp.where(old.length > 0, old.length, best)
        left = [residual - t * image for residual, image in zip(old.residuals, images, strict=True)]
        size = left[0] @ left[0]
        gained = size <= old.mark / 100
        mark, idle = jnp.where(gained, size, old.mark), jnp.where(gained, 0, old.idle + 1)
        idle = jnp.where(best > 0, idle, _PATIENCE)
        return _Carry(old.x + t * old.residuals[-1], left, best, size, mark, idle)

    def more(now: _Carry) -> jax.Array:
        return (now.size > goal) & (now.idle < _PATIENCE)

    size = residuals[0] @ residuals[0]
    first = _Carry(x, residuals, length, size, size, jnp.int32(0))
    return iterate_members(more, turn, first, STRAGGLERS)
