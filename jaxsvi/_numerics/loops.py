"""Loops that cost only what is needed: no compiling outside `jit`, and no waiting under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.jax_internals import (
    Jaxpr,
    define_primitive,
    is_on_cpu,
    is_top_level,
    run_jaxpr,
    without_consts,
)
from jaxsvi._core.struct import PyTree
from jaxsvi._numerics.autodiff import cast_like, in_any_member
from jaxsvi._tracing.lanes import over_lanes
from jaxsvi._tracing.program import advance
from jaxsvi._tracing.reading import read_once

Test = Callable[[Any], Any]
Body = Callable[[Any], Any]

STRAGGLERS = 1 / 32
"""The share of a batch whose turns, one by one, take about as long as a turn of them all."""


def iterate(more: Test, body: Body, carry: PyTree) -> PyTree:
    """`carry = body(carry)` while `more(carry)`: in Python, unless the caller is being traced."""
    if not is_top_level():
        return jax.lax.while_loop(more, lambda c: cast_like(body(c), c), cast_like(carry, carry))
    while more(carry):
        carry = typed_like(body(carry), carry)
    return carry


def when(condition: Any, body: Body, carry: PyTree) -> PyTree:
    """`body(carry)` if the condition holds. In a batch it must do no harm where that fails."""
    if is_top_level():
        return body(carry) if condition else carry
    return jax.lax.cond(
        in_any_member(condition), lambda c: cast_like(body(c), c), lambda c: c, carry
    )


def typed_like(tree: PyTree, model: PyTree) -> PyTree:
    """`cast_like`, but in NumPy unless the caller is being traced."""
    if not is_top_level():
        return cast_like(tree, model)

    def typed(leaf: Any, twin: Any) -> Any:
        return leaf if leaf is twin else np.asarray(leaf, getattr(twin, "dtype", None))[()]

    return jax.tree.map(typed, tree, model)


def iterate_members(more: Test, body: Body, carry: PyTree, alone: float | None = 1.0) -> PyTree:
    """`iterate`, at the cost under `vmap` of what each member needs. It has no derivative.

    `vmap` would run every turn on the whole batch, for as long as one member needs it. On a CPU,
    this does so only while more than a share `alone` of them do, with the members along the last
    axis. The rest then finish one by one.

    A share of 1 suits a costly loop that few members enter. Any between 0 and 1 compiles the body
    twice. None is 0, for a body that itself leaves a member that has finished as it is.
    """
    return iterate(more, body, carry) if is_top_level() else _traced(more, body, carry, alone)


def for_members(condition: Any, body: Body, carry: PyTree, alone: float = 1.0) -> PyTree:
    """`body(carry)` where the condition holds, as one turn of `iterate_members`."""
    return iterate_members(
        lambda c: c[0], lambda c: (False, body(c[1])), (condition, carry), alone
    )[1]


def _traced(more: Test, body: Body, carry: PyTree, alone: float | None) -> PyTree:
    structure: Any
    leaves, structure = jax.tree.flatten(carry := cast_like(carry, carry))
    places: list[int] = []  # of the leaves that the body changes

    def turn(*leaves: jax.Array) -> list[jax.Array]:
        new = cast_like(body(structure.unflatten(leaves)), carry)
        pairs = list(zip(leaves, jax.tree.leaves(new), strict=True))
        places.extend(i for i, (before, after) in enumerate(pairs) if after is not before)
        return [more(new), *(pairs[i][1] for i in places)]

    closed = jax.make_jaxpr(turn)(*leaves)
    operands = [*closed.consts, *leaves]
    moving = tuple(len(closed.consts) + i for i in places)
    last = _while(more(carry), *operands, jaxpr=without_consts(closed), moving=moving, alone=alone)
    return structure.unflatten(_replaced(leaves, places, last))


def _replaced(values: Any, places: Any, new: Any) -> list[Any]:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(i, value) for i, value in enumerate(values)]


def _loop(going: jax.Array, *operands: Any, jaxpr: Jaxpr, moving: tuple, alone: Any) -> list:
    read = {id(v) for equation in jaxpr.eqns for v in equation.invars}
    used = [i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars]) if id(v) in read]

    def turn(carry: list) -> list:
        # XLA would lift work that ignores the carry out of the loop, and do it for no turns too.
        given = _replaced(operands, moving, carry[1:])
        _, *pinned = jax.lax.optimization_barrier([carry[0], *(given[i] for i in used)])
        return run_jaxpr(jaxpr, *_replaced(given, used, pinned))

    return jax.lax.while_loop(lambda c: c[0], turn, [going, *(operands[i] for i in moving)])[1:]


def _batch(operands: tuple, axes: tuple, **loop: Any) -> tuple:
    moving, alone = loop["moving"], loop["alone"]
    # Members that all enter the loop may share its work, and an accelerator runs them side by side.
    if alone == 1 and (axes[0] is None or not is_on_cpu()):
        return jax.vmap(functools.partial(_loop, **loop), axes)(*operands), [0] * len(moving)
    carry = jax.vmap(lambda going, *v: [going, *(v[i] for i in moving)], axes, -1)(*operands)
    operands, axes = zip(*map(_vectors_last, operands[1:], axes[1:]), strict=True)
    axes = tuple(_replaced(axes, moving, [v.ndim - 1 for v in carry[1:]]))
    few = int(alone * len(carry[0]) + 3 / 4) if alone and is_on_cpu() else 0
    if few < len(carry[0]):
        turn = functools.partial(_turn_of_all, operands, axes, loop)
        carry = jax.lax.while_loop(lambda carry: carry[0].sum() > few, turn, carry)
    if few:
        turn = functools.partial(_turns_of_one, operands, axes, loop)
        carry = _traced(lambda carry: carry[0].any(), turn, carry, alone=1)
    return carry[1:], [v.ndim - 1 for v in carry[1:]]


def _vectors_last(operand: jax.Array, axis: int | None) -> tuple[jax.Array, int | None]:
    """A member's own matrix stays in one piece, as its products and factorisations need it."""
    return (operand.T, 1) if axis == 0 and operand.ndim == 2 else (operand, axis)


def _turn_of_all(operands: tuple, axes: tuple, loop: dict[str, Any], carry: list) -> list:
    """A member that has finished keeps what it had."""
    program, numbers = read_once(loop["jaxpr"])
    given = [*numbers, *_replaced(operands, loop["moving"], carry[1:])]
    fixed = program.literals | dict(zip(program.inputs, given, strict=True))
    pairs = zip(program.inputs[len(numbers) :], axes, strict=True)
    axis_of = {v: axis for v, axis in pairs if axis is not None}
    batched = {v: fixed.pop(v) for v in axis_of}
    values = over_lanes(program, advance(program.ops, fixed), fixed, batched, elsewhere=axis_of)

    def updated(v: int, old: jax.Array) -> jax.Array:
        new = jnp.expand_dims(fixed[v], -1) if v in fixed else values[v]
        new = jnp.broadcast_to(jnp.moveaxis(new, axis_of.get(v, -1), -1), old.shape)
        going = jnp.broadcast_to(carry[0], old.shape)
        return new if loop["alone"] is None else jax.lax.select(going, new, old)

    return list(map(updated, program.outputs, carry))


def _turns_of_one(operands: tuple, axes: tuple, loop: dict[str, Any], carry: list) -> list:
    """All those of the first member that has not finished."""
    member = carry[0].argmax()
    own = (
        v if axis is None else jax.lax.dynamic_index_in_dim(v, member, axis, keepdims=False)
        for v, axis in zip(_replaced(operands, loop["moving"], carry[1:]), axes, strict=True)
    )
    new = False, *_while(carry[0][member], *own, **loop)
    pairs = zip(carry, new, strict=True)
    return [jax.lax.dynamic_update_index_in_dim(old, v, member, old.ndim - 1) for old, v in pairs]


_while = define_primitive(
    "jaxsvi_iterate_members",
    shape=lambda *_, jaxpr, **__: ([v.aval for v in jaxpr.outvars[1:]], jaxpr.effects),
    expand=_loop,
    batch=_batch,
)
