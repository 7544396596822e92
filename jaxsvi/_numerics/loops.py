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

Test = Callable[[Any], Any]
Body = Callable[[Any], Any]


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


def while_alone(more: Test, body: Body, carry: PyTree) -> PyTree:
    """`iterate` for a costly loop that few members of a batch enter. It has no derivative.

    `vmap` would run every turn on the whole batch, for as long as one member needs it. On a CPU,
    this runs the loop for each such member by itself. The others then pay nothing, and a kernel
    with no axis of members compiles in a third of the time.
    """
    return iterate(more, body, carry) if is_top_level() else _traced(more, body, carry)


def _traced(more: Test, body: Body, carry: PyTree) -> PyTree:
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
    last = _while(more(carry), *operands, jaxpr=without_consts(closed), moving=moving)
    return structure.unflatten(_replaced(leaves, places, last))


def _replaced(values: Any, places: Any, new: Any) -> list[Any]:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(i, value) for i, value in enumerate(values)]


def _loop(going: jax.Array, *operands: Any, jaxpr: Jaxpr, moving: tuple[int, ...]) -> list[Any]:
    read = {id(v) for equation in jaxpr.eqns for v in equation.invars}
    used = [i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars]) if id(v) in read]

    def turn(carry: list) -> list:
        # XLA would lift work that ignores the carry out of the loop, and do it for no turns too.
        given = _replaced(operands, moving, carry[1:])
        _, *pinned = jax.lax.optimization_barrier([carry[0], *(given[i] for i in used)])
        return run_jaxpr(jaxpr, *_replaced(given, used, pinned))

    return jax.lax.while_loop(lambda c: c[0], turn, [going, *(operands[i] for i in moving)])[1:]


def _batch(operands: tuple, axes: tuple, *, jaxpr: Jaxpr, moving: tuple[int, ...]) -> tuple:
    loop, fronts = functools.partial(_loop, jaxpr=jaxpr, moving=moving), [0] * len(moving)
    # Members that all enter the loop may share its work, and an accelerator runs them side by side.
    if axes[0] is None or not is_on_cpu():
        return jax.vmap(loop, axes)(*operands), fronts

    def turn(carry: list) -> list:
        waiting, *results = carry
        member = waiting.argmax()
        own = (
            v if axis is None else jax.lax.dynamic_index_in_dim(v, member, axis, keepdims=False)
            for v, axis in zip(operands, axes, strict=True)
        )
        new = False, *_while(*own, jaxpr=jaxpr, moving=moving)
        return [
            jax.lax.dynamic_update_index_in_dim(old, value, member, 0)
            for old, value in zip([waiting, *results], new, strict=True)
        ]

    first = jax.vmap(lambda going, *v: [going, *(v[i] for i in moving)], axes)(*operands)
    return _traced(lambda carry: jnp.any(carry[0]), turn, first)[1:], fronts


_while = define_primitive(
    "jaxsvi_while_alone",
    shape=lambda *_, jaxpr, moving: ([v.aval for v in jaxpr.outvars[1:]], jaxpr.effects),
    expand=_loop,
    batch=_batch,
)
