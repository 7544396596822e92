"""A loop in which, under `vmap`, the members that have finished cost nothing.

`vmap` runs every turn of a `while_loop` on the whole batch, for as long as one member needs it.
Here a turn runs on a group of the members that have not finished.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.jax_internals import Jaxpr, define_primitive, run_jaxpr, without_consts
from jaxsvi._core.struct import PyTree
from jaxsvi._numerics.autodiff import cast_like

_GROUPS = 8  # of a batch. The last straggler then costs an eighth of it
_LEAST_GROUP = 8  # members, below which starting a kernel costs more than running it


def while_unfinished(more: Callable, body: Callable[[PyTree], PyTree], carry: PyTree) -> PyTree:
    """`lax.while_loop` for costly turns whose number differs. It has no derivative."""
    structure: Any
    leaves, structure = jax.tree.flatten(carry := cast_like(carry, carry))

    def turn(_: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
        new = cast_like(body(structure.unflatten(leaves)), carry)
        return [more(new), *jax.tree.leaves(new)]

    closed = jax.make_jaxpr(turn)(going := more(carry), *leaves)
    _, *leaves = _while(*closed.consts, going, *leaves, jaxpr=without_consts(closed))
    return structure.unflatten(leaves)


def _loop(*operands: jax.Array, jaxpr: Jaxpr) -> list[jax.Array]:
    """The operands are the constants and then the carry, which starts with whether to go on."""
    count = len(operands) - len(jaxpr.outvars)
    constants, first = operands[:count], list(operands[count:])
    return jax.lax.while_loop(lambda c: c[0], lambda c: run_jaxpr(jaxpr, *constants, *c), first)


def _batch(operands: tuple, axes: tuple, *, jaxpr: Jaxpr) -> tuple[list, list[int]]:
    count = len(operands) - len(jaxpr.outvars)
    size = next(v.shape[a] for v, a in zip(operands, axes, strict=True) if a is not None)
    group = max(-(-size // _GROUPS), _LEAST_GROUP)
    if size <= group:
        return jax.vmap(functools.partial(_loop, jaxpr=jaxpr), axes)(*operands), _fronts(jaxpr)
    fronts = [None if a is None and i < count else 0 for i, a in enumerate(axes)]
    aligned = jax.vmap(lambda *values: list(values), axes, fronts)(*map(jnp.asarray, operands))

    def turn(state: tuple[jax.Array, list]) -> tuple[jax.Array, list]:
        turns, carry = state
        # Those with the fewest turns go first, so that a group's members take the same branches.
        chosen = jnp.argsort(jnp.where(carry[0], turns, np.iinfo(np.int32).max))[:group]
        chosen = jnp.where(carry[0][chosen], chosen, chosen[0])  # a repeat fills a spare place
        given = zip([*aligned[:count], *carry], fronts, strict=True)
        own = [v if front is None else v[chosen] for v, front in given]
        new = jax.vmap(functools.partial(run_jaxpr, jaxpr), tuple(fronts))(*own)
        carry = [old.at[chosen].set(v) for old, v in zip(carry, new, strict=True)]
        return turns.at[chosen].set(turns[chosen] + 1), carry

    first = jnp.zeros(size, jnp.int32), aligned[count:]
    return jax.lax.while_loop(lambda state: state[1][0].any(), turn, first)[1], _fronts(jaxpr)


def _fronts(jaxpr: Jaxpr) -> list[int]:
    return [0] * len(jaxpr.outvars)


_while = define_primitive(
    "jaxsvi_while_unfinished",
    shape=lambda *_, jaxpr: ([v.aval for v in jaxpr.outvars], jaxpr.effects),
    expand=_loop,
    batch=_batch,
)
