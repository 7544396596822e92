"""Richardson's iteration with Barzilai and Borwein's steps, for a well-conditioned map.

The steps are chosen on a fixed trial vector, and the right-hand side takes the same ones. So the
result is linear in that side, and is trusted only if the trial, which no singular map could solve,
was solved to full precision.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsvi._linear.maps import Linear
from jaxsvi._numerics.autodiff import divide
from jaxsvi._numerics.probes import probe

_PATIENCE = 24  # steps without a tenfold gain, after which a factorisation is likely quicker


class _Carry(NamedTuple):
    x: jax.Array
    residual: jax.Array
    trial: jax.Array  # its residual
    length: Any
    size: Any  # ‖trial‖², over what it was at first
    mark: Any  # and at the last tenfold gain
    idle: Any


def richardson(apply: Linear, b: jax.Array, rtol: float) -> tuple[jax.Array, jax.Array]:
    """The solution, and whether it is one: the steps soon brought the trial within `rtol`."""
    trial = probe(b.shape, b.dtype)

    def turn(old: _Carry) -> _Carry:
        image, change = jax.vmap(apply)(jnp.stack([old.trial, old.residual]))
        best = divide(old.trial @ image, image @ image, 0)
        # The step that would have been best one turn earlier, which avoids a zigzag.
        t = jnp.where(old.length > 0, old.length, best)
        left = old.trial - t * image
        size = left @ left / len(b)
        gained = size <= old.mark / 100
        mark, idle = jnp.where(gained, size, old.mark), jnp.where(gained, 0, old.idle + 1)
        x, residual = old.x + t * old.residual, old.residual - t * change
        return _Carry(x, residual, left, best, size, mark, jnp.where(best > 0, idle, _PATIENCE))

    def more(now: _Carry) -> jax.Array:
        return (now.size > rtol**2) & (now.idle < _PATIENCE)

    one = jnp.ones((), b.dtype)
    last = jax.lax.while_loop(more, turn, _Carry(0 * b, b, trial, 0 * one, one, one, jnp.int32(0)))
    return last.x, last.size <= rtol**2
