"""What the members of a batch under `vmap` need to know of one another."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsvi._core.jax_internals import define_primitive
from jaxsvi._core.struct import PyTree


def batched_with(others: PyTree, carry: PyTree) -> PyTree:
    """The carry unchanged, but all of it batched under a `vmap` that batches any of `others`.

    Left to itself, `vmap` finds out which of a loop's numbers differ among the members by tracing
    the body again until nothing changes. Each loop inside another multiplies those passes.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(carry)
    return structure.unflatten(_first(*leaves, *jax.tree.leaves(others), count=len(leaves)))


def _batch(operands: tuple, axes: tuple, *, count: int) -> tuple[list, list[Any]]:
    leaves, leaf_axes = operands[:count], list(axes[:count])
    if any(axis is not None for axis in axes[count:]):
        leaves, leaf_axes = jax.vmap(lambda *v: v[:count], axes)(*operands), [0] * count
    return _first(*leaves, *operands[count:], count=count), leaf_axes


_first = define_primitive(
    "jaxsvi_batched_with",
    shape=lambda *avals, count: (list(avals[:count]), set()),
    expand=lambda *operands, count: list(operands[:count]),
    batch=_batch,
)


@jax.custom_batching.custom_vmap
def members_sharing(shared: jax.Array, own: jax.Array) -> jax.Array:
    """How many members have the same first number by construction, and their own second one."""
    return jnp.int32(1)


@members_sharing.def_vmap
def _count(size: int, mapped: list[bool], *numbers: jax.Array) -> tuple[jax.Array, bool]:
    further_out = members_sharing(*(number.sum() for number in numbers))
    return further_out * (1 if mapped[0] else size), False


def borrowed_unless(is_sound: jax.Array, tree: PyTree) -> PyTree:
    """The tree, but in a member that is not sound, that of one that is. Tangents stay as they are.

    What the members share stays shared, which a `where` would copy for each.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(_borrowed(is_sound, *leaves))


def _lend(operands: tuple, axes: tuple) -> tuple[list, tuple]:
    is_sound, *leaves = operands
    if axes[0] is None:
        return _borrowed(*operands), axes[1:]

    def lent(leaf: jax.Array, axis: int | None) -> jax.Array:
        if axis is None:
            return leaf
        sound = jax.lax.dynamic_index_in_dim(leaf, is_sound.argmax(), axis)
        keeps = jax.lax.broadcast_in_dim(is_sound, leaf.shape, (axis,))
        return jax.lax.select(keeps, leaf, jnp.broadcast_to(sound, leaf.shape))

    return _borrowed(is_sound.any(), *map(lent, leaves, axes[1:])), axes[1:]


_borrowed: Any = define_primitive(
    "jaxsvi_borrowed_unless",
    shape=lambda _, *avals: (list(avals), set()),
    expand=lambda _, *leaves: list(leaves),
    batch=_lend,
    jvp=lambda primals, tangents: (_borrowed(*primals), list(tangents[1:])),
)
