"""Whether a draw's cost jumps in x. Its gradient then misses a part of the mean cost's slope.

A comparison in a cost mostly chooses between pieces that meet, so only its values can tell. Along
lines from the answer, the search closes in on the stretch that changes least like its neighbours.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._numerics.autodiff import largest
from jaxsvi.oracle.staging import Staged

_DRAWS = 64  # for each line
_ROUNDS = 8  # each of which keeps a quarter of the stretch
_STANDS_OUT = 16  # times the change over the other quarters
_LEAST = 1e-3  # of the cost's change over the whole line; less may be rounding


def cost_jumps(staged: Staged, x: jax.Array, ends: jax.Array, seed: jax.Array) -> jax.Array:
    """Whether a player's cost is found to jump, as it moves alone from x to one of these points."""
    costs: Any = staged.costs
    layout, eps = staged.layout, jnp.finfo(x.dtype).eps

    def found(end: jax.Array, draw: list, player: jax.Array) -> jax.Array:
        def cost(t: jax.Array) -> jax.Array:
            y = jnp.where(costs.owned_by(player), (1 - t) * x + t * end, x)
            return costs.after_move(layout.unravel(x), layout.unravel(y), draw)[player]

        def narrowed(span: jax.Array, _: None) -> tuple[jax.Array, tuple]:
            marks = span[0] + (span[1] - span[0]) * np.linspace(0, 1, 5, dtype=x.dtype)
            values = jax.vmap(cost)(marks)
            changes = jnp.diff(values)
            odd = jnp.abs(changes - changes.mean()).argmax()
            others = jnp.where(jnp.arange(4) == odd, 0, jnp.abs(changes)).max()
            kept = jax.lax.dynamic_slice(marks, (odd,), (2,))
            return kept, (values, jnp.abs(changes[odd]), others)

        whole = jnp.array([0, 1], x.dtype)
        _, (values, odd, others) = jax.lax.scan(narrowed, whole, length=_ROUNDS)
        least = _LEAST * jnp.ptp(values[0]) + 64 * eps * largest(values[-1])
        return jnp.isfinite(values).all() & (odd[-1] > _STANDS_OUT * others[-1] + least)

    each = staged.affordable(max(_DRAWS if staged.noisy else 1, costs.players), 2**14)
    draws, lines = staged.draws(seed, each * len(ends)), jnp.arange(each * len(ends))
    return jax.vmap(found)(ends[lines // each], draws, lines % costs.players).any()
